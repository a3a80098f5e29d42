# An untrained network, for train objective=transcription.
_target_: torchphase.transcription.LearnedTranscriber
width: 64  # channels for each frame and pitch
phase: lockstep  # or frequency, or none for magnitudes alone
seed: 0  # the random seed of the initial weights
