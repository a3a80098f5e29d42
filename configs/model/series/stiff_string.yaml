# Stretched where a part's partials clearly are, and harmonic elsewhere.
_target_: torchphase.priors.StiffString
