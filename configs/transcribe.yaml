defaults:
  - base
  - _self_
  - model: complex_basis
  - trainer: auto

input: ???  # a file, a folder or a glob
ensemble: null  # who plays, where there are no notes: [violin,horn,piano], satb, a count, or auto
examples: null  # a notes table with a few notes of each part, used to assign the others
notes: null  # a notes table to write as sheet music, in place of transcribing the recording
dictionary: null  # templates of the instruments, from train
tempo: null  # beats a minute for the MIDI file and the sheet music; detected by default
meter: null  # the time signature, such as 3/4; detected by default
bends: false  # add pitch bends to the MIDI file, to keep each note's intonation
report: true  # write report.html
chunk: 60.0  # seconds of a long recording that are processed at once
workers: 1  # threads that decode files ahead of the model
