defaults:
  - likelihood: ar_noise
  - _self_

_target_: torchphase.models.HarmonicAR
solver: closed_form  # or autograd
iterations: 2  # each is a least-squares and a Yule-Walker update, or 20 steps of Adam
rounds: 3  # passes that estimate pitch, inharmonicity and the prior before the solver runs
partials: 20  # per note
bandwidth: 10000.0  # Hz above which no partial is fitted
order: 12  # of the autoregressive noise
basis: null  # seconds of each Hann basis function of the amplitudes; null sets it by `periods`
periods: 6.0  # with basis=null, its length as a multiple of the sounding notes' summed periods
prior: learned  # the prior on the amplitudes: learned or flat
pitch: moving  # moving varies within a note; steady is fitted but constant; fixed is not refitted
inharmonic: true  # fit each note's inharmonicity
lead: 0.02  # seconds by which a given note may sound before its onset
release: 0.06  # and after its offset
f0: yin  # or mcmc; finds the pitch when there are no notes
fmin: 40.0  # Hz
fmax: 2100.0  # Hz
scoring: marginal  # how the MCMC sampler scores a pitch: marginal or thesis
chains: 32  # the number of MCMC chains
steps: 60  # steps in each chain
seed: 0  # the random seed of the MCMC sampler
