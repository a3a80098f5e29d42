# @package _global_
# The model's parameters, from true stems.
objective:
  _target_: torchphase.training.SiSdr
  ceiling: 30.0  # caps each stem's SI-SDR in dB, so that easy stems do not dominate
trainer:
  max_steps: 1000
  max_epochs: -1
  gradient_clip_val: 1.0  # the largest norm
