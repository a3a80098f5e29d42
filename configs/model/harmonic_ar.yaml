defaults:
  - likelihood: ar_noise
  - _self_

_target_: torchphase.models.HarmonicAR
solver: closed_form  # or autograd
iterations: 2  # of least squares and Yule-Walker, or 20 steps of Adam each
rounds: 3  # before the solver, to settle pitch, inharmonicity and prior
partials: 20  # per note
bandwidth: 10000.0  # Hz above which no partial is fitted
order: 12  # of the autoregressive noise
basis: null  # seconds of a Hann basis; null ties it to the notes' periods
periods: 6.0  # a tied basis, in summed periods of the simultaneous notes
prior: learned  # on the amplitudes, or flat
pitch: moving  # within a note; or steady but fitted; or fixed as found or given
inharmonic: true  # fit each note's inharmonicity
lead: 0.02  # seconds by which a given note may sound before its onset
release: 0.06  # and after its offset
f0: yin  # or mcmc; finds the pitch when there are no notes
fmin: 40.0  # Hz
fmax: 2100.0  # Hz
scoring: marginal  # the sampler's, or thesis
chains: 32  # of the sampler
steps: 60  # of each chain
seed: 0  # of the sampler
