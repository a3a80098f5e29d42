# @package _global_
# A few seconds on generated chorales, to try a machine or a new model.
defaults:
  - override /data: synthetic

data:
  pieces: 3
  chords: 4
stems: false
trainer:
  max_epochs: 2
