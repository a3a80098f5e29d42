# @package _global_
# The model's transcriber, from recordings and their notes.
objective:
  _target_: torchphase.training.TranscriptionLoss
trainer:
  max_steps: 1000
  max_epochs: -1
  gradient_clip_val: 1.0  # the largest norm
