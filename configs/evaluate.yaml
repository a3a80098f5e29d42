defaults:
  - base
  - _self_
  - data: ???
  - model: complex_basis
  - trainer: auto

mode: exact  # the notes given to the model: exact, aligned from the score, or transcribed
dictionary: null  # templates of the instruments, from train
seed: 0  # seeds each piece
chunk: 60.0  # seconds fitted at once
workers: 0  # processes that load recordings ahead of the model
