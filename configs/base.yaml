# What every command shares. Hydra makes no folders or logs of its own: runs write to `output`.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

weights: null  # a file from train, which brings its model and that model's settings
output: outputs
overwrite: false  # replace results that are there

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  help:
    template: |
      usage: torchphase ${hydra.job.config_name} [key=value ...] [--cfg job] [--multirun]

      Choose with group=name (data is for train and evaluate; augmentation, experiment, objective,
      optimizer and scheduler are for train):

      $APP_CONFIG_GROUPS
      Set with key=value (??? must be given; docs/commands.md explains each):

      $CONFIG
