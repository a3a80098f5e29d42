_target_: torchphase.priors.Series
