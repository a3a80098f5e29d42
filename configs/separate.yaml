defaults:
  - base
  - _self_
  - model: complex_basis
  - trainer: auto

input: ???  # a file, a folder or a glob
ensemble: null  # who plays, where there are no notes: [violin,horn,piano], satb, a count, or auto
examples: null  # a notes table with a few notes of each part, used to assign the others
notes: null  # a table, MIDI file or score; by default the one beside the recording, or else transcribed
dictionary: null  # templates of the instruments, from train
align: auto  # warp the notes to the audio; auto does so for MIDI and scores, and not for tables
correct: true  # correct the notes' delay, tuning and transposition; refuse notes of another piece
transpose: null  # semitones to add to the notes: -2 for all parts, or {clarinet:-2}
parts: null  # the stems to write, such as [violin]; the others go to the residual
minus_one: false  # also write minus/<part>, the recording without that part
format: wav  # of the stems: wav, flac or mp3
report: true  # write report.html
chunk: 60.0  # seconds of a long recording that are processed at once
workers: 1  # threads that decode files ahead of the model
batch_memory: null  # GB for one pass, which chunks shrink to fit; by default 1.25, or half a free GPU
