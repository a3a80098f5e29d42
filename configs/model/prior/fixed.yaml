# Formulas alone: the fast path, with no network.
_target_: torchphase.priors.FixedPrior
