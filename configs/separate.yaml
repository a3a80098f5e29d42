defaults:
  - base
  - _self_
  - model: complex_basis
  - trainer: auto

input: ???  # a file, a folder or a glob
notes: null  # by default a table, MIDI file or score beside the recording; with none, they are transcribed
dictionary: null
align: auto  # warp the notes to the audio; auto does so for MIDI and scores, and not for tables
correct: true  # mend the notes' delay, tuning and transposition, and refuse another piece's
transpose: null  # semitones by hand: -2 for all parts, or {clarinet:-2}
parts: null  # such as [violin]; the others go to the residual
minus_one: false  # also write minus/<part>, the recording without that part
format: wav  # or flac or mp3
report: true
chunk: 60.0  # seconds fitted at once
workers: 1  # threads that decode files ahead of the model
batch_memory: null  # GB for the files or chunks of one pass; by default 1.25, or half a free GPU
