defaults:
  - base
  - _self_
  - data: ???
  - model: complex_basis
  - trainer: auto
  - experiment: null

seed: 0
stems: true  # measure isolated stems where the data has them; false always takes the mixtures
validation: 0.2  # the share of recordings held out for val_loss
refit: true  # add those to the dictionary that is written, once the losses are taken
logger: null  # a Lightning logger as {_target_: ...}; losses.csv is written in any case
chunk: 60.0  # seconds fitted at once
workers: 0  # processes that load recordings ahead of the model
trainer:
  max_epochs: 3
