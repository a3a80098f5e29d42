# @package _global_
# The polyphonic model on Bach10's mixtures, with no use of the stems. Give data.root.
defaults:
  - override /data: bach10

stems: false
trainer:
  max_epochs: 4
