# @package _global_
# The model's parameters, from mixtures and notes alone.
objective:
  _target_: torchphase.training.HeldOutLikelihood
  share: 0.1  # the share of the bins that is held out, for the fit to predict
trainer:
  max_steps: 1000
  max_epochs: -1
  gradient_clip_val: 1.0  # the largest norm
