defaults:
  - base
  - _self_
  - model: complex_basis
  - trainer: auto

input: ???  # a file, a folder or a glob
dictionary: null  # templates of the instruments, from train
report: true  # write report.html
chunk: 60.0  # seconds fitted at once
workers: 1  # threads that decode files ahead of the model
