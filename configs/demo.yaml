defaults:
  - base
  - _self_
  - model: complex_basis
  - trainer: auto

seed: 0  # chooses the chorale
report: true  # write report.html
chunk: 60.0
workers: 0
