"""The iterated eigendecomposition of §4, for all segments at once.

With a window over the whole segment, the matrix R of Eq. 10 is the real banded matrix
|X(k₁)|·|X(k₂)| for |k₁ − k₂| ≤ 2L in another basis. That falls into one block for each component,
so each eigenvector is sought within one band. Components of equal energy then cannot mix, and no
gradient passes through the gap between their eigenvalues.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.models.s_method.numerics import least_divisor
from torchphase.models.s_method.peaks import Levels, Peaks, find_peaks
from torchphase.models.s_method.segments import Segments
from torchphase.progress import Progress, iterate

POWER_STEPS = 4
"""The magnitudes are the eigenvector of a component within 2L bins, so they start close to it."""

ROUND_DEPTH = 10.0
"""Decibels below a segment's strongest remaining eigenvalue that one round takes."""


@dataclass(frozen=True)
class Eigenvectors:
    """The components of single segments.

    Attributes:
        peaks: Where each was found.
        value: λ of Eq. 12: the component's energy in the segment.
        centre: ω of Eq. 14, in bins.
        gain: ``[peaks, band]``. X(k) times this is the segment's projection on the eigenvector.
    """

    peaks: Peaks
    value: Tensor
    centre: Tensor
    gain: Tensor


def leading_eigenvector(power: Tensor, terms: int) -> tuple[Tensor, Tensor]:
    """Eq. 12 for blocks with |X(k)|² = ``power[..., band]``, by power iteration.

    Returns:
        The eigenvalue, and the gain that projects X on the eigenvector. The iteration runs on that
        gain, which needs no square root and so stays smooth where a bin is empty.
    """
    index = torch.arange(power.shape[-1], device=power.device)
    band = ((index[:, None] - index).abs() <= 2 * terms).to(power.dtype)
    total, least = power.sum(-1), least_divisor(power)
    share, gain = power / (total[..., None] + least), torch.ones_like(power)
    for _ in range(POWER_STEPS):
        gain = (share * gain) @ band
    weighted = share * gain
    norm = (weighted * gain).sum(-1) + least
    value = (weighted * (weighted @ band)).sum(-1) / norm * total
    return value, gain * (weighted.sum(-1) / norm)[..., None]


def centre_frequency(power: Tensor, bins: Tensor) -> Tensor:
    """Eq. 14 for an eigenvector's ``power[..., band]``. The mean reads between the ``bins``."""
    return (power * bins).sum(-1) / power.sum(-1)


def extract(
    power: Tensor,
    levels: Levels,
    segments: Segments,
    dynamic_range: float,
    progress: Progress | None = None,
) -> Eigenvectors:
    """Take the strongest eigenvectors, zero their bands (Eq. 15), and repeat down to the floor.

    Args:
        power: |X(k)|² as ``[segments, bins]``.
        levels: Gives the floor ξ.
        segments: Gives L and Δω.
        dynamic_range: Decibels through which the rounds must go.
        progress: Told the share done.
    """
    peaks, half = find_peaks(levels, segments), segments.half_band
    floor = peaks.read(levels.floor) * segments.core
    bins = peaks.bin[:, None] + torch.arange(-half, half + 1, device=power.device)
    cells = peaks.segment[:, None] * (power.shape[1] + 2 * half) + bins + half
    padded = pad(power, (half, half)).flatten()
    blocks, removed = padded[cells], torch.zeros_like(padded)
    values, gains = torch.zeros_like(floor), torch.zeros_like(blocks)
    for _ in iterate(math.ceil(dynamic_range / ROUND_DEPTH) + 1, progress):
        left = removed[cells] == 0
        value, gain = leading_eigenvector(blocks * left, segments.terms)
        waiting = value.detach() * (values == 0)
        strongest = power.new_zeros(len(power)).scatter_reduce(0, peaks.segment, waiting, "amax")
        taken = waiting > torch.maximum(strongest[peaks.segment] / 10 ** (ROUND_DEPTH / 10), floor)
        values = torch.where(taken, waiting, values)
        gains = torch.where(taken[:, None], gain * left, gains)
        removed.index_put_((cells,), taken[:, None].to(removed.dtype), accumulate=True)
    found = (values > 0).nonzero()[:, 0]
    centre = centre_frequency((blocks * gains.square()).detach()[found], bins[found])
    return Eigenvectors(peaks[found], values[found], centre, gains[found])
