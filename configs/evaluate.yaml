defaults:
  - base
  - _self_
  - data: ???
  - model: complex_basis
  - trainer: auto

mode: exact  # the notes given to the model: exact, aligned from the score, or transcribed
ensemble: null  # who plays, for mode=transcribed; `parts` gives each piece's own instruments
keep: false  # write each piece's stems and notes to <output>/evaluated
dictionary: null  # templates of the instruments, from train
seed: 0  # the random seed for each piece
chunk: 60.0  # seconds of a long recording that are processed at once
workers: 0  # processes that load recordings ahead of the model
