"""The noise floor of each segment, and the peaks above it at which eigenvectors are sought."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchphase.dsp.phasors import least_divisor
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.models.s_method.segments import Segments

NOISE_QUANTILE = 0.25
"""Low enough to fall between components that lie as close as the resolution allows."""

NOISE_REACH = 8
"""Spacings to either side of a bin over which its noise is measured. With fewer, a fast chirp is
taken for its own noise; with more, resonances in the noise are taken for components."""

NOISE_MEMORY = 2
"""Segments to either side over which it is averaged. More would let a click hide a long stretch."""

FEW_SEGMENTS = 32
"""With fewer, an estimate from half of the cells would let noise pass three times as often."""

ABOVE_NOISE = 3.0
"""ξ over the noise's mean power. Noise passes it now and then, but too briefly to make a track."""

LOBE_DEPTH = 4.0
"""A peak's lobe ends where the power has fallen by this factor. Shallower dips are ripples."""

LOBE_REACH = 6
"""Spacings to either side within which a lobe must end."""


@dataclass(frozen=True)
class Levels:
    """Powers as ``[segments, bins]``.

    Attributes:
        level: |X(k)|², averaged over the core of a steady component.
        noise: The mean that noise alone would have.
        floor: ξ of §4: what a peak must pass.
    """

    level: Tensor
    noise: Tensor
    floor: Tensor

    @classmethod
    def of(
        cls, power: Tensor, segments: Segments, dynamic_range: float, weakest: Tensor | None
    ) -> "Levels":
        """``power`` is |X(k)|² of a signal that peaks at 1.

        The floor is the level of a steady component of amplitude ``weakest``, or else follows the
        noise. It is never more than ``dynamic_range`` dB under the peak, nor under rounding errors.
        """
        level = _moving_mean(power, segments.core // 2)
        if weakest is None:
            noise = noise_power(power, segments.spacing)
        else:
            noise = (weakest**2 * HANN_ENERGY / segments.core / ABOVE_NOISE).expand_as(level)
        deepest = level.detach().amax() / 10 ** (dynamic_range / 10)
        deepest = deepest.clamp(min=torch.finfo(level.dtype).eps ** 2)
        return cls(level, noise, torch.maximum(noise.detach() * ABOVE_NOISE, deepest))

    def signal_share(self) -> Tensor:
        """Wiener's gain."""
        return (self.level - self.noise).clamp(min=0) / (self.level + least_divisor(self.level))


@dataclass(frozen=True)
class Peaks:
    """Peaks in order of segment, then of bin. ``width`` is the number of bins in the lobe."""

    segment: Tensor
    bin: Tensor
    width: Tensor

    def __getitem__(self, chosen: Tensor) -> "Peaks":
        return Peaks(self.segment[chosen], self.bin[chosen], self.width[chosen])

    def read(self, values: Tensor) -> Tensor:
        """``values[segments, bins]`` at the peaks."""
        return values[self.segment, self.bin]


def noise_power(power: Tensor, spacing: int) -> Tensor:
    """The mean power that noise has in each bin of ``power[segments, bins]``.

    It is the greater of two estimates, from below and from above the bin, so that noise beside a
    filter's edge does not stand out against the stop band. Neighbouring cells say much the same,
    so unless there are few it reads only the black squares of a chessboard.
    """
    bins, stride, reach = power.shape[-1], 2 * spacing, NOISE_REACH * spacing
    knots = math.ceil((bins - 1) / stride) + 1
    skip = 1 if len(power) < FEW_SEGMENTS else 2
    index = torch.arange(-reach, (knots - 1) * stride + reach, skip, device=power.device)
    index = index + torch.arange(skip, device=power.device)[:, None]
    mirrored = ((index + bins - 1) % (2 * bins - 2) - (bins - 1)).abs()
    windows = power.gather(1, mirrored.repeat(-(-len(power) // skip), 1)[: len(power)])
    windows = windows.unfold(-1, reach // skip, stride // skip)
    lowest = windows.topk(round(NOISE_QUANTILE * reach / skip), largest=False, sorted=False).values
    quantile = _moving_mean(lowest.amax(-1).T, NOISE_MEMORY).T
    # The power of Gaussian noise is exponential, which fixes the ratio of its mean to a quantile.
    mean = torch.maximum(quantile[:, :knots], quantile[:, -knots:]) / -math.log(1 - NOISE_QUANTILE)
    # `interpolate` has no deterministic gradient on CUDA.
    between = torch.arange(stride, device=mean.device).to(mean) / stride
    lines = torch.lerp(mean[:, :-1, None], mean[:, 1:, None], between).flatten(1)
    return torch.cat([lines, mean[:, -1:]], 1)[:, :bins]


def find_peaks(levels: Levels, segments: Segments) -> Peaks:
    """The bins that pass the floor, and are the highest both of their band and of their lobe."""
    level, near, reach = levels.level.detach(), segments.half_band, LOBE_REACH * segments.spacing
    highest = (level == max_pool1d(level, 2 * near + 1, 1, near)) & (level > pad(level, (1, -1)))
    segment, bins = (highest & (level > levels.floor)).nonzero().unbind(1)
    around = pad(level, (reach, reach), value=math.inf).unfold(-1, 2 * reach + 1, 1)[segment, bins]
    top, offset = around[:, reach, None], torch.arange(-reach, reach + 1, device=level.device)
    nearness = ((around < top / LOBE_DEPTH) | (around > top)) * (reach + 1 - offset.abs()).short()
    nearest = torch.stack([side.amax(1) for side in nearness.tensor_split([reach], 1)], 1)
    extent = reach + 1 - nearest.long()
    ends = around.gather(1, reach + extent.clamp(max=reach) * offset[:: 2 * reach].sign())
    return Peaks(segment, bins, extent.sum(1) - 1)[((extent <= reach) & (ends < top)).all(1)]


def _moving_mean(values: Tensor, reach: int) -> Tensor:
    """Along the last axis, over as many neighbours as there are."""

    def total(terms: Tensor) -> Tensor:
        return pad(terms, (reach, reach)).unfold(-1, terms.shape[-1], 1).sum(-2)

    return total(values) / total(values.new_ones(values.shape[-1]))
