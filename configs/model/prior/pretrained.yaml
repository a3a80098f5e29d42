# The weights that ship. train fine-tunes them.
_target_: torchphase.priors.PretrainedPrior
