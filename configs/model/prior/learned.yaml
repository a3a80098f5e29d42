# Networks that start as the fixed prior, for train.
_target_: torchphase.priors.LearnedPrior
width: 24  # channels of the networks
seed: 0  # the random seed of the initial weights
