"""What is plausible: dictionaries of instruments, and the priors that a solver consults."""

from torchphase.priors.base import Estimate, Hyperparameters, Leftover, Prior
from torchphase.priors.fixed import FixedPrior
from torchphase.priors.learned import LearnedPrior
from torchphase.priors.pretrained import PretrainedPrior
from torchphase.priors.series import Series, StiffString
from torchphase.priors.wide import WidePrior

__all__ = [
    "Estimate",
    "FixedPrior",
    "Hyperparameters",
    "LearnedPrior",
    "Leftover",
    "PretrainedPrior",
    "Prior",
    "Series",
    "StiffString",
    "WidePrior",
]
