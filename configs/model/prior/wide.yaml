# The learned prior with a wider view, for train. It can start from the weights of a learned one.
_target_: torchphase.priors.WidePrior
width: 24  # channels of the learned prior's networks
context: 64  # and about those of the wider ones
seed: 0  # of their first weights
