"""Division that is safe in silence."""

import torch
from torch import Tensor


def least_divisor(like: Tensor) -> float:
    """Far below any sound, yet with a square that is a normal number, as gradients need."""
    return torch.finfo(like.dtype).tiny ** 0.45
