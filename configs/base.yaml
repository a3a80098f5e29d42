# What every command shares. Hydra makes no folders or logs of its own: runs write to `output`.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

weights: null  # a weights file from train, which also sets the model and its settings
output: outputs  # the folder for the results
overwrite: false  # replace existing results

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  callbacks:
    files:
      _target_: torchphase.cli.sweep_files.SweepFiles
  help:
    template: |
      Choose with group=name. data is for train and evaluate; augmentation, experiment, objective,
      optimizer and scheduler are for train:

      $APP_CONFIG_GROUPS
      The config, in which key=value sets any entry, and ??? must be given:

      $CONFIG
