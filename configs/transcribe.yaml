defaults:
  - base
  - _self_
  - model: complex_basis
  - trainer: auto

input: ???  # a file, a folder or a glob
ensemble: null  # who plays, where there are no notes: [violin,horn,piano], satb, a count, or auto
examples: null  # a notes table with a few notes of each part, which teach the rest
notes: null  # a table, such as one corrected in the report, to write down in place of what is heard
dictionary: null  # templates of the instruments, from train
tempo: null  # beats a minute for the MIDI file and the sheet music; found by default
meter: null  # their time signature, such as 3/4; found by default
bends: false  # bend each note of the MIDI file to its own pitch
report: true  # write report.html
chunk: 60.0  # seconds fitted at once
workers: 1  # threads that decode files ahead of the model
