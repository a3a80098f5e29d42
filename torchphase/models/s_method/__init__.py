"""Decomposition of any multicomponent signal by the S-method, after Orović et al."""

from torchphase.models.s_method.fit import Decomposition, Shares
from torchphase.models.s_method.model import SMethod

__all__ = ["Decomposition", "SMethod", "Shares"]
