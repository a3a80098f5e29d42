"""Eq. 5–6 and 11–17 of Kirchhoff et al. (2014), with a weight on each bin.

A slot is one frame of one note. Bins are ``[lobe, partials, *slots]``; amplitudes and phase offsets
are ``[partials, *slots]``; gains and phases are ``[*slots]``. Weights of 1 give the paper's forms.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchphase.dsp.phasors import phasor, wrap
from torchphase.models.phase_offsets.lobes import highest, partial_numbers

SEARCH_STEPS = 4
"""Values of Θ tried per turn of the highest partial, which leaves it within π/4 of its best."""

STEADY_TIME = 0.05
"""Seconds of the M frames in Eq. 17."""

STEADIEST = 1e-8
"""The floor under σ(n) of Eq. 17, in squared radians."""


class Bins(NamedTuple):
    """What the updates need of B(n, k): ln(|B| / H), ∠B, and each bin's weight in the cost."""

    level: Tensor
    angle: Tensor
    weight: Tensor


class Pooling(NamedTuple):
    """Which of the ``templates`` each slot uses."""

    template: Tensor
    templates: int

    def sum(self, values: Tensor) -> Tensor:
        """From ``[lobe, partials, slots]`` to ``[partials, templates]``."""
        total = values.new_zeros(values.shape[1], self.templates)
        return total.index_add(1, self.template, values.sum(0))

    def mean(self, values: Tensor, weight: Tensor) -> Tensor:
        return ratio(self.sum(weight * values), self.sum(weight))

    def spread(self, values: Tensor) -> Tensor:
        """From ``[partials, templates]`` to ``[partials, slots]``."""
        return values.index_select(1, self.template)


def ratio(total: Tensor, weight: Tensor) -> Tensor:
    """A weighted mean from its two sums; 0 where nothing has weight."""
    return total / weight.clamp(min=torch.finfo(weight.dtype).tiny ** 0.5)


def synthesis(
    gain: Tensor, amplitude: Tensor, window: Tensor, phase: Tensor, offset: Tensor
) -> Tensor:
    """B̂(n, k) = g(n)·a_p·H(Ω_k − pω_1)·exp(j[pΘ(n) + Δφ_p]), Eq. 5–6."""
    return window * (gain * amplitude * phasor(partial_phases(phase, offset)))


def partial_phases(phase: Tensor, offset: Tensor) -> Tensor:
    """pΘ(n) + Δφ_p."""
    return torch.addcmul(offset, partial_numbers(len(offset), phase), phase)


def best_log_gain(bins: Bins, log_amplitude: Tensor) -> Tensor:
    """ln g(n), Eq. 11."""
    return ratio((bins.weight * (bins.level - log_amplitude)).sum((0, 1)), bins.weight.sum((0, 1)))


def best_log_amplitude(bins: Bins, log_gain: Tensor, pooling: Pooling) -> Tensor:
    """ln a_p, Eq. 12."""
    return pooling.mean(bins.level - log_gain, bins.weight)


def phase_error(bins: Bins, phase: Tensor, offset: Tensor) -> Tensor:
    """∠B − Δφ_p − pΘ + 2πq, with the q(n, k) of Eq. 15."""
    error = bins.angle - partial_phases(phase, offset)
    return torch.add(error, torch.round(error / (-2 * math.pi)), alpha=2 * math.pi)


def best_phase(bins: Bins, phase: Tensor, offset: Tensor) -> Tensor:
    """Θ(n), Eq. 13, written as a step from the ``phase`` that fixes q."""
    number = partial_numbers(len(offset), phase)
    pull = (number * (bins.weight * phase_error(bins, phase, offset)).sum(0)).sum(0)
    return phase + ratio(pull, (number.square() * bins.weight.sum(0)).sum(0))


def best_offset(bins: Bins, phase: Tensor, offset: Tensor, pooling: Pooling) -> Tensor:
    """Δφ_p, Eq. 14, written as a step from the ``offset[partials, templates]`` that fixes q."""
    return offset + pooling.mean(phase_error(bins, phase, pooling.spread(offset)), bins.weight)


def fundamental_phase(bins: Bins) -> Tensor:
    """The start for Θ(n) in §4: the phase of the bin nearest to the fundamental."""
    return bins.angle[len(bins.angle) // 2, 0]


def searched_phase(bins: Bins, offset: Tensor) -> Tensor:
    """The Θ(n) on a grid at which all partials agree best. It needs no audible fundamental."""
    turned = bins.angle - offset
    sums = torch.cat([(bins.weight * turned.cos()).sum(0), (bins.weight * turned.sin()).sum(0)])
    steps = SEARCH_STEPS * len(offset)
    grid = torch.arange(steps, dtype=sums.dtype, device=sums.device) * (2 * math.pi / steps)
    turns = partial_numbers(len(offset), grid) * grid
    agreement = torch.tensordot(torch.cat([turns.cos(), turns.sin()]).T, sums, 1)
    return grid[highest(agreement)[1]]


def phase_activity(phase: Tensor, frame_period: float) -> Tensor:
    """f(n) = −ln σ(n) of Eq. 16–17 for ``phase[pitches, frames]``.

    The second difference is wrapped, so Θ needs no unwrapping, and is centred on its frame.
    """
    if phase.shape[-1] < 3:
        return torch.full_like(phase, -math.log(math.pi**2 / 3))  # that of random phases
    frames = max(1, round(STEADY_TIME / frame_period))
    bend = wrap(phase.diff(2)).square()
    padded = pad(bend, (frames // 2 + 1, (frames - 1) // 2 + 1), "replicate")
    return -avg_pool1d(padded, frames, 1).clamp(min=STEADIEST).log()
