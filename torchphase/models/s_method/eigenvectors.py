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

from torchphase.dsp import linear
from torchphase.dsp.phasors import least_divisor
from torchphase.models.s_method.peaks import Levels, Peaks, find_peaks
from torchphase.models.s_method.segments import Segments
from torchphase.models.s_method.tiles import in_tiles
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
    """Eq. 12 for blocks with |X(k)|² = ``power[band, ...]``, by power iteration.

    Returns:
        The eigenvalue, and the gain that projects X on the eigenvector. The iteration runs on that
        gain, which needs no square root and so stays smooth where a bin is empty.
    """
    index = torch.arange(len(power), device=power.device)
    band = ((index[:, None] - index).abs() <= 2 * terms).to(power.dtype)
    total = power.sum(0)
    least = least_divisor(power)
    share = power / (total + least)
    gain = torch.ones_like(power)
    for _ in range(POWER_STEPS):
        gain = band @ (share * gain)
    weighted = share * gain
    norm = (weighted * gain).sum(0) + least
    value = (weighted * (band @ weighted)).sum(0) / norm * total
    return value, gain * (weighted.sum(0) / norm)


def centre_frequency(power: Tensor, bins: Tensor) -> Tensor:
    """Eq. 14 for an eigenvector's ``power[band, ...]``. The mean reads between the ``bins``."""
    return (power * bins).sum(0) / power.sum(0)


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
    peaks = find_peaks(levels, segments)
    half = segments.half_band
    floor = peaks.read(levels.floor) * segments.core
    offset = torch.arange(-half, half + 1, device=power.device)[:, None]
    home = peaks.segment * (power.shape[1] + 2 * half) + peaks.bin + half
    blocks = linear.taken(pad(power, (half, half)), home + offset)

    # A band meets only those of the two next peaks, so there are four ways in which it can be cut.
    # For speed, the eigenvalues of all four are found before the rounds.
    gap = pad(home.diff(), (1, 1), value=2 * half + 1)[: len(home) + 1]
    below = offset + gap[:-1] > half
    above = gap[1:] - offset > half
    cuts = torch.stack([torch.ones_like(below), below, above, below & above], 1)

    def eigenvalues(band: Tensor, kept: Tensor) -> Tensor:
        """From ``[peaks, band]`` and ``[peaks, 4, band]`` to ``[peaks, 4]``."""
        cut_bands = (band.T[:, None] * kept.permute(2, 1, 0)).flatten(1)
        return leading_eigenvector(cut_bands, segments.terms)[0].view(4, -1).T

    outcomes = in_tiles(
        eigenvalues, blocks.detach().T, cuts.permute(2, 1, 0), width=4 * len(offset)
    )
    taken = torch.zeros_like(home, dtype=torch.bool)
    cut = torch.zeros_like(home)
    for _ in iterate(math.ceil(dynamic_range / ROUND_DEPTH) + 1, progress):
        cut = cut.where(taken, taken.roll(1) + 2 * taken.roll(-1))
        waiting = outcomes.gather(1, cut[:, None])[:, 0] * ~taken
        strongest = power.new_zeros(len(power)).scatter_reduce(0, peaks.segment, waiting, "amax")
        least = strongest.index_select(0, peaks.segment) / 10 ** (ROUND_DEPTH / 10)
        taken = taken | (waiting > torch.maximum(least, floor))
    found = taken.nonzero()[:, 0]
    left = cuts.flatten(1).index_select(1, cut[found] * len(home) + found)
    blocks = blocks.index_select(1, found) * left
    peaks = peaks[found]
    value, gain = leading_eigenvector(blocks, segments.terms)
    centre = centre_frequency((blocks * gain.square()).detach(), peaks.bin + offset)
    return Eigenvectors(peaks, value.detach(), centre, (gain * left).T)
