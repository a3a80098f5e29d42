"""What the networks of `LearnedPrior` are shown: ratios, seconds and Hz, and never a level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchphase.dsp.linear import over_channels
from torchphase.dsp.masks import soft_masks
from torchphase.dsp.phasors import power
from torchphase.optim.chain import difference
from torchphase.priors.base import Estimate, Hyperparameters
from torchphase.priors.layers import ROUNDING, log_ratio


class PartialFeatures(NamedTuple):
    partial: Tensor
    """``[features, slots, partials]``."""
    slot: Tensor
    """``[slots, features]``."""
    weight: Tensor
    """``[slots, partials]``, of each partial in its slot. It sums to 1."""


def partial_features(estimate: Estimate, usual: Hyperparameters) -> PartialFeatures:
    strength = over_channels(power(estimate.partials))
    weight = (strength + 1e-6).sqrt() * estimate.slots.in_band + 1e-9
    return PartialFeatures(
        _of_partials(estimate, usual, strength),
        _of_slots(estimate),
        weight / weight.sum(1, keepdim=True),
    )


def _of_partials(estimate: Estimate, usual: Hyperparameters, strength: Tensor) -> Tensor:
    slots = estimate.slots
    shapes = usual.template, estimate.partials - usual.template, difference(estimate.partials)
    template, off_template, moved = over_channels(power(torch.stack(shapes)))
    powers = usual.variance, estimate.heard, estimate.error, estimate.noise
    variance, heard, error, noise = over_channels(torch.stack(powers))
    noise = noise + ROUNDING
    own = estimate.gain.square()[:, None] * strength
    ratios = [
        own / (heard + noise),
        own / noise / 100,
        error / noise,
        variance / noise,
        strength,
        template / (strength + template + 1e-6),
        off_template / (strength + off_template + 1e-6),
        100 * moved * slots.link[:, None] / (strength + 1e-4),
    ]
    kilohertz = slots.number * slots.centre[:, None] * (slots.stft.bin_width / 1000)
    plain = [
        (slots.number.log() - 1.5).expand_as(own),
        kilohertz.clamp(max=5).log(),
        slots.expand(2 * estimate.trust - 1),
    ]
    return torch.cat([log_ratio(torch.stack(ratios)), torch.stack(plain)])


def _of_slots(estimate: Estimate) -> Tensor:
    slots = estimate.slots
    energy = estimate.gain.square()
    level = (energy + ROUNDING).log()
    bend = (estimate.fundamental / slots.centre).log2() * 12
    frame_power = estimate.frame_power.sum(0)[slots.frame] + ROUNDING
    is_stretched = slots.ratio[:, -1] > slots.number[-1]
    features = [
        (slots.since_onset.clamp(0, 2) + 0.03).log() / 2 + 0.7,
        torch.tanh(slots.since_offset / 0.15),
        2 * slots.inside - 1,
        is_stretched.to(energy).expand_as(energy),
        log_ratio(energy / slots.expand(slots.mean(energy, slots.inside))),
        log_ratio(energy / frame_power),
        torch.tanh(difference(level) * slots.link * (0.03 / slots.period)),
        2 * (bend - slots.expand(slots.mean(bend, energy))).abs(),
        log_ratio((difference(bend) * slots.link * (0.1 / slots.period)).square()),
    ]
    return torch.stack(features, 1)


@dataclass(frozen=True)
class Bins:
    """The lowest bins of one channel of a `Leftover`, as ``[parts, recordings, frames, bins]``.

    Attributes:
        means: Each part's synthesis.
        error: The recording less all means, with no axis of parts.
        factorised: Each part's power by an NMF.
        cues: What `Leftover.cues` gives, for networks that take it.
    """

    means: Tensor
    error: Tensor
    factorised: Tensor
    cues: Sequence[Tensor]

    @cached_property
    def fitted(self) -> Tensor:
        return power(self.means)

    @cached_property
    def left(self) -> Tensor:
        return power(self.error)


class BinFeatures(NamedTuple):
    own: list[Tensor]
    """``[parts, recordings, frames, bins]``. The first is each part's share of the bin."""
    shared: list[Tensor]
    """``[recordings, frames, bins]``."""


def bin_features(bins: Bins, claims: Tensor, *more: Tensor) -> BinFeatures:
    """``claims`` are those by the formulas, and ``more`` are further features of each part."""
    fitted, left = bins.fitted, bins.left
    heard = power(bins.means.sum(0) + bins.error)
    agreement = (bins.means * bins.error.conj()).real
    by_nmf = bins.factorised.sum(0) + ROUNDING
    total = fitted.sum(0) + left
    frame = total.mean(-1, keepdim=True) + 1e-9
    least = 1e-5 * frame + ROUNDING
    total = total + least
    own = [
        soft_masks(claims, ROUNDING),
        log_ratio(fitted / total),
        log_ratio(bins.factorised / by_nmf),
        3 * agreement / (fitted + (left + least)),
        *more,
    ]
    if bins.cues:
        partials, attacks = bins.cues
        own.append(log_ratio(partials / total))
        own.append(log_ratio(attacks.clone()).expand_as(fitted))
    shared = left / total, heard / total, by_nmf / total, total / frame
    return BinFeatures(own, [log_ratio(ratio) for ratio in shared])
