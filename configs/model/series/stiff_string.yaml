# Inharmonic partials for parts that clearly have them, such as a piano; harmonic ones for the rest.
_target_: torchphase.priors.StiffString
