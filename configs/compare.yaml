defaults:
  - base
  - _self_

input: ???  # a sweep's folder, or several results of evaluate or train; the first is the baseline
paired: true  # give each run's difference from the baseline; all must have the same pieces
