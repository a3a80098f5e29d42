# @package _global_
# The one-voice model on Bach10's isolated stems. Give data.root.
defaults:
  - override /data: bach10
  - override /model: phase_offsets
