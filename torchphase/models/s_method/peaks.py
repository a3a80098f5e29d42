"""The noise floor of each segment, and the peaks above it at which eigenvectors are sought."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchphase.dsp.phasors import least_divisor
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.models.s_method.segments import Segments
from torchphase.models.s_method.tiles import in_tiles
from torchphase.models.s_method.timeline import Timeline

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
        cls, power: Tensor, timeline: Timeline, dynamic_range: float, weakest: Tensor | None
    ) -> "Levels":
        """``power`` is |X(k)|² of signals that peak at 1, and 0 in the spare segments.

        The floor is the level of a steady component of amplitude ``weakest[recordings]``, or else
        follows the noise. It is never more than ``dynamic_range`` dB under its recording's peak,
        nor under rounding errors.
        """
        core = timeline.segments.core
        level = _moving_mean(power, core // 2, power.new_ones(power.shape[1]))
        if weakest is None:
            noise = noise_power(power, timeline)
        else:
            steady = weakest[timeline.recording, None] ** 2 * HANN_ENERGY / core
            noise = (steady / ABOVE_NOISE).expand_as(level)
        deepest = timeline.greatest(level.detach().amax(1))[:, None] / 10 ** (dynamic_range / 10)
        deepest = deepest.clamp(min=torch.finfo(level.dtype).eps ** 2)
        return cls(level, noise, (noise.detach() * ABOVE_NOISE).clamp_(min=deepest))

    def signal_share(self, segment: Tensor, bins: Tensor) -> Tensor:
        """Wiener's gain in these cells."""
        level = self.level[segment, bins]
        noise = self.noise[segment, bins]
        return (level - noise).relu() / (level + least_divisor(level))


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


def has_few(count: int) -> bool:
    """Whether the noise in so many segments is measured in all cells."""
    return count < FEW_SEGMENTS


def noise_power(power: Tensor, timeline: Timeline) -> Tensor:
    """The mean power that noise has in each bin of ``power[segments, bins]``.

    It is the greater of two estimates, from below and from above the bin, so that noise beside a
    filter's edge does not stand out against the stop band. Neighbouring cells say much the same,
    so unless there are few it reads only the black squares of a chessboard.
    """
    bins = power.shape[-1]
    stride = 2 * timeline.segments.spacing
    reach = NOISE_REACH * timeline.segments.spacing
    knots = math.ceil((bins - 1) / stride) + 1
    skip = 1 if has_few(timeline.counts[0]) else 2
    index = torch.arange(-reach, (knots - 1) * stride + reach, skip, device=power.device)
    index = index + torch.arange(skip, device=power.device)[:, None]
    mirrored = ((index + bins - 1) % (2 * bins - 2) - (bins - 1)).abs()

    def quantiles(rows: Tensor) -> Tensor:
        squares = rows.gather(2, mirrored.expand(len(rows), -1, -1))
        windows = squares.unfold(2, reach // skip, stride // skip)
        count = round(NOISE_QUANTILE * reach / skip)
        return windows.topk(count, largest=False, sorted=False).values.amax(3)

    each = in_tiles(quantiles, power.unflatten(0, (-1, skip)), width=skip * bins).flatten(0, 1)
    quantile = _moving_mean(each.T, NOISE_MEMORY, timeline.live.to(power)).T
    # The power of Gaussian noise is exponential, which fixes the ratio of its mean to a quantile.
    mean = torch.maximum(quantile[:, :knots], quantile[:, -knots:]) / -math.log(1 - NOISE_QUANTILE)
    # `interpolate` has no deterministic gradient on CUDA.
    between = torch.arange(stride, device=mean.device).to(mean) / stride
    following = torch.cat([mean[:, 1:], mean[:, -1:]], 1)
    return torch.lerp(mean[:, :, None], following[:, :, None], between).flatten(1)[:, :bins]


def find_peaks(levels: Levels, segments: Segments) -> Peaks:
    """The bins that pass the floor, and are the highest both of their band and of their lobe."""
    level = levels.level.detach()
    highest = partial(_highest, segments.half_band)
    segment, bins = in_tiles(highest, level, levels.floor, width=level.shape[1]).nonzero().unbind(1)
    reach = LOBE_REACH * segments.spacing
    around = pad(level, (reach, reach), value=math.inf).unfold(-1, 2 * reach + 1, 1)
    width = in_tiles(lambda *at: _lobe_width(around[at]), segment, bins, width=2 * reach)
    return Peaks(segment, bins, width)[(width > 0).nonzero()[:, 0]]


def _highest(near: int, level: Tensor, floor: Tensor) -> Tensor:
    """Where the level passes the floor, and is the highest within ``near`` bins."""
    on_top = level == max_pool1d(level, 2 * near + 1, 1, near)
    return on_top & (level > pad(level, (1, -1))) & (level > floor)


def _lobe_width(around: Tensor) -> Tensor:
    """Bins in the lobe at the middle of each row; 0 if a higher bin comes before either end."""
    reach = around.shape[1] // 2
    top = around[:, reach, None]
    offset = torch.arange(-reach, reach + 1, device=around.device)
    nearness = ((around < top / LOBE_DEPTH) | (around > top)) * (reach + 1 - offset.abs()).short()
    nearest = torch.stack([side.amax(1) for side in nearness.tensor_split([reach], 1)], 1)
    extent = reach + 1 - nearest.long()
    ends = around.gather(1, reach + extent.clamp(max=reach) * offset[:: 2 * reach].sign())
    return (extent.sum(1) - 1) * ((extent <= reach) & (ends < top)).all(1)


def _moving_mean(values: Tensor, reach: int, live: Tensor) -> Tensor:
    """Along the last axis, over the neighbours that are ``live``. Other values are 0."""

    def total(terms: Tensor) -> Tensor:
        return pad(terms, (reach, reach)).unfold(-1, terms.shape[-1], 1).sum(-2)

    return total(values).div_(total(live).clamp(min=1))
