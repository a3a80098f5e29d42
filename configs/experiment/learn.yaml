# @package _global_
# A minute of gradient training on generated chorales. It needs no files.
defaults:
  - override /data: synthetic
  - override /model/prior: learned
  - override /objective: si_sdr
  - override /augmentation: none

data:
  pieces: 20
  chords: 5
  sample_rate: 8000
sample_rate: null
batch_size: 2
crop: 3.0
epoch_steps: 20
validation_crops: 4
trainer:
  max_steps: 80
