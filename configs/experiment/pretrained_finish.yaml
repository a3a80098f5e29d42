# @package _global_
# The second stage of the weights that ship: longer fits and more sections. Give the first's weights.
defaults:
  - pretrained
  - _self_

weights: ???
seed: 1
optimizer:
  lr: 0.002
scheduler:
  decay: 0.9
augmentation:
  double: 0.15
trainer:
  max_steps: 1500
vary:
  iterations: [5, 5, 5, 5, 9, 15, 15]
