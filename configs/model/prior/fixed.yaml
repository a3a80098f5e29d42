_target_: torchphase.priors.FixedPrior
