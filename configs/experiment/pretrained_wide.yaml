# @package _global_
# The last stage of the weights that ship: the wider networks. Give the second stage's weights.
defaults:
  - transcriber
  - override /model/transcriber: null
  - override /model/prior: wide
  - override /objective: si_sdr
  - override /augmentation: default
  - _self_

weights: ???
data:
  sets:
    played:
      unpitched: 0.0
      drums: 0.15
      solos: 0.1
    phrases:
      voices: 4
  weights:
    played: 0.58
    bach10: 0.21
    choir: 0.13
    phrases: 0.08
validation_data:
  solos: 0.0
augmentation:
  room: 0.45
  stereo: 0.22
  timing: 0.035
  tuning: 25.0
  short_notes: 0.14
  noise: 0.08
  colour: 1.5
  double: 0.06
  unwritten: 0.06
objective:
  ceiling: 24.0
  heard: 0.06
freeze: [prior.constants]
vary:
  iterations: [4, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 7, 11]
optimizer:
  lr: 0.0012
  weight_decay: 0.01
scheduler:
  decay: 0.9
validation_crops: 12
epoch_steps: 200
batch_size: 1
crop: 8.0  # long enough to hold several notes of the same pitch
sample_rate: 11025  # just enough for the frequency band that the model fits
trainer:
  max_steps: 4000
  precision: 32
  gradient_clip_val: 1.0
