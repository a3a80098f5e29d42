"""What is plausible: dictionaries of instruments, and the priors that a solver consults."""

from torchphase.priors.base import Estimate, Hyperparameters, Leftover, Prior
from torchphase.priors.fixed import FixedPrior

__all__ = ["Estimate", "FixedPrior", "Hyperparameters", "Leftover", "Prior"]
