# The learned prior with added networks that see more context. Training can start from a learned prior.
_target_: torchphase.priors.WidePrior
width: 24  # channels of the learned prior's networks
context: 64  # the approximate number of channels of the added networks
seed: 0  # the random seed of the initial weights
