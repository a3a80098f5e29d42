defaults:
  - base
  - _self_
  - trainer: auto

seconds: 5.0  # of each generated clip
sample_rate: 44100
batch_sizes: [1, 4, 16, 32]
