defaults:
  - base
  - _self_
  - data: ???
  - data@validation_data: null
  - model: complex_basis
  - trainer: auto
  - objective: dictionary
  - optimizer: adam
  - scheduler: trapezoid
  - augmentation: default
  - experiment: null

seed: 0  # chooses the training crops
split_seed: 0  # chooses the held-out recordings and the validation crops
validation: 0.2  # the share of recordings held out for val_loss
logger: null  # tensorboard, csv, or any Lightning logger as {_target_: ...}
callbacks: []  # Lightning callbacks, each as {_target_: ...}
workers: 0  # processes that load recordings ahead of the model
trainer:
  max_epochs: 3

# For objective=dictionary
stems: true  # learn from isolated stems where the data has them; false always uses the mixtures
refit: true  # after validation, add the held-out recordings to the dictionary
chunk: 60.0  # seconds of a long recording that are processed at once

# For the other objectives
batch_size: 4  # crops (random excerpts) in each step, summed over all processes
crop: 4.0  # the length of each crop in seconds
sample_rate: 16000  # Hz to which crops are resampled; null keeps their own
epoch_steps: 50  # steps between validations and checkpoints
validation_crops: 8  # the number of fixed crops that are scored in each validation
validation_data: null  # data@validation_data=NAME validates on another data set
keep: best  # which weights to save: best (the lowest validation loss) or last
freeze: []  # parameters to keep as they are, such as [constants,prior.constants]
vary: null  # model settings to choose at random for each step, such as {iterations:[3,5,8]}
exact_gradients: false  # true computes exact gradients in place of the faster truncated ones
