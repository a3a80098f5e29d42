# Chapter 4 of Morioka (2003) as printed, for comparison. Its sampler often finds a wrong pitch.
defaults:
  - likelihood: ar_noise
  - _self_

_target_: torchphase.models.HarmonicAR
solver: closed_form
iterations: 5
rounds: 0  # nothing is tuned or learned before the solver
partials: 10
bandwidth: 22050.0
order: 12  # the thesis gives none
basis: 0.01161  # 512 samples at 44.1 kHz
periods: 6.0  # unused with a fixed basis
prior: flat
pitch: fixed
inharmonic: false
lead: 0.0
release: 0.0
f0: mcmc
fmin: 40.0
fmax: 2100.0
scoring: thesis  # the highest likelihood, and no Hastings ratio
chains: 1
steps: 50
seed: 0
