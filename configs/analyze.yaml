defaults:
  - base
  - _self_
  - model: yin
  - trainer: auto

input: ???  # a file, a folder or a glob
notes: null  # by default a .csv or .mid beside the recording
align: auto  # warp the notes to the audio; auto does so for MIDI and not for tables
report: true
chunk: 60.0  # seconds fitted at once
workers: 1  # processes that decode files ahead of the model
