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
stems: true  # measure isolated stems where the data has them; false always takes the mixtures
refit: true  # add the held-out recordings to the dictionary, once the losses are taken
chunk: 60.0  # seconds fitted at once

# For the other objectives
batch_size: 4  # crops in a step, over all processes
crop: 4.0  # seconds in a crop
sample_rate: 16000  # Hz to which crops are resampled; null keeps their own
epoch_steps: 50  # steps between validations and checkpoints
validation_crops: 8  # fixed crops that validation scores
validation_data: null  # data@validation_data=NAME validates on another data set
keep: best  # the weights of the lowest validation loss, or those of the last step
freeze: []  # parameters to keep as they are, such as [constants,prior.constants]
vary: null  # settings of the model to draw for each step, such as {iterations:[3,5,8]}
exact_gradients: false  # true also differentiates what only steers the solver, which is slower
