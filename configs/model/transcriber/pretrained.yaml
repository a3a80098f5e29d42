# The network that ships, as parameters of the model. Without this group the model borrows it.
_target_: torchphase.transcription.PretrainedTranscriber
