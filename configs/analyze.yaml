defaults:
  - base
  - _self_
  - model: yin
  - trainer: auto

input: ???  # a file, a folder or a glob
ensemble: null  # who plays, where there are no notes: [violin,horn,piano], satb, a count, or auto
examples: null  # a notes table with a few notes of each part, used to assign the others
notes: null  # by default a table, MIDI file or score beside the recording
align: auto  # warp the notes to the audio; auto does so for MIDI and scores, and not for tables
correct: true  # correct the notes' delay, tuning and transposition; refuse notes of another piece
transpose: null  # semitones to add to the notes: -2 for all parts, or {clarinet:-2}
report: true  # write report.html
chunk: 60.0  # seconds of a long recording that are processed at once
workers: 1  # threads that decode files ahead of the model
