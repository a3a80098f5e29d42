# The shipped transcriber, made trainable. By default the model uses it without owning its parameters.
_target_: torchphase.transcription.PretrainedTranscriber
