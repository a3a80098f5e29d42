# @package _global_
# The transcriber and the model together, from true stems, with no notes given to either.
defaults:
  - si_sdr
  - _self_

objective:
  notes: transcribed
