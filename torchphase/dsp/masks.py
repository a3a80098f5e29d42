"""Soft masks: the one rule by which a spectrogram is shared among parts."""

from torch import Tensor


def soft_masks(claims: Tensor, reserve: Tensor | float) -> Tensor:
    """Each of ``claims[parts, ...]`` over their sum and the residual's own claim, ``reserve``."""
    return claims / (claims.sum(0) + reserve)
