"""A sinusoid as a few bins of a longer frame: the non-uniform FFT with a Kaiser-Bessel kernel.

The kernel around a frequency transforms to the sinusoid there times `envelope`.
"""

import math

import torch
from torch import Tensor

OVERSAMPLING = 1.5
"""A frame is at least so many times as long as the basis in its middle."""

SHAPE = math.pi * (2 - 1 / OVERSAMPLING)
"""β of the kernel, at which the images of its envelope end just outside the basis."""

REACH = {torch.float32: 4, torch.float64: 9}
"""Bins to either side, with which the error under a Hann basis is at the level of rounding."""


def frame_size(basis: int) -> int:
    """Samples of a frame around such a basis: 4, 5 or 6 times a power of two, for a quick FFT."""
    least = max(8, OVERSAMPLING * basis)
    return min(factor * 2 ** math.ceil(math.log2(least / factor)) for factor in (4, 5, 6))


def kernel(place: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The bins around each fractional bin in ``place``, and their weights: ``[..., taps]``."""
    reach = REACH[dtype]
    below = place.detach().floor()
    offset = torch.arange(1 - reach, reach + 1, dtype=torch.int32, device=place.device)
    distance = offset - (place - below).to(dtype)[..., None]
    root = (reach**2 - distance.square()).clamp(min=1e-3).sqrt()
    growth = (SHAPE * root).exp()  # sinh by way of exp is five times quicker
    weight = (growth - growth.reciprocal()) / root * (math.exp(-SHAPE * reach) / (2 * math.pi))
    return below.int()[..., None] + offset, weight


def envelope(size: int, like: Tensor) -> Tensor:
    """The kernel's transform over a frame of ``size`` samples, with time 0 in the middle."""
    reach = REACH[like.dtype]
    time = torch.arange(-size // 2, size // 2, dtype=torch.float64, device=like.device) / size
    root = (SHAPE**2 - (2 * math.pi * time).square()).sqrt()
    return ((reach * root).i0() * math.exp(-SHAPE * reach)).to(like.dtype)
