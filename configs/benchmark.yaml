defaults:
  - base
  - _self_
  - trainer: auto

seconds: 5.0  # the length of each generated clip
sample_rate: 44100  # of those clips, in Hz
batch_sizes: [1, 4, 16, 32]  # clips in one pass
all_models: false  # also time the other models that separate
