"""A prior whose networks correct the formulas of `FixedPrior`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.masks import soft_masks
from torchphase.dsp.phasors import power
from torchphase.errors import check_number
from torchphase.gradients import steering_only
from torchphase.optim.chain import difference
from torchphase.priors.base import Estimate, Hyperparameters, Leftover
from torchphase.priors.fixed import FixedPrior
from torchphase.priors.networks import PartialNetwork, SpectrogramNetwork

LARGEST_FACTOR = 6.0
"""The logarithm of the most by which a network changes a variance, a stiffness or a claim."""

SEEN_BAND = 5 / 8
"""The share of the fitted band that the spectrogram's networks see. Little power lies above."""

ROUNDING = 1e-6
"""A power at the working level below which ratios would be those of rounding errors."""

RING_SECONDS, RING_DOUBLINGS = 0.25, 4
"""The time constant of a part's power in a room, or on undamped strings, over 2⁴ frames."""


class LearnedPrior(FixedPrior):
    """Starts as `FixedPrior` exactly, for ``torchphase train`` to improve.

    One network corrects each partial's variances in every iteration. Two more decide how far to
    believe the synthesis and whose is the leftover, at the fit's window and at the long one. They
    see only ratios, seconds and Hz, one channel at a time, and treat all parts alike.

    Args:
        width: Channels of the networks.
        seed: Of their first weights.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.priors import LearnedPrior
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> model = ComplexBasis(prior=LearnedPrior(width=8)).requires_grad_(True)
        >>> (model.separate(piece.audio, 8000, piece.notes).stems - piece.stems).norm().backward()
        >>> all(parameter.grad is not None for parameter in model.prior.partials.parameters())
        True
    """

    def __init__(self, *, width: int = 24, seed: int = 0) -> None:
        super().__init__()
        check_number("width", width, 1, 512, whole=True)
        check_number("seed", seed, 0, 2**62, whole=True)
        self.width, self.seed = width, seed
        with torch.random.fork_rng([]), torch.device("cpu"):
            torch.default_generator.manual_seed(seed)
            self.partials = PartialNetwork((11, 9), (4, 3), width)
            self.short = SpectrogramNetwork((4, 4), 3, width)
            self.long = SpectrogramNetwork((5, 4), 4, width)
        self.requires_grad_(False)

    def forward(self, estimate: Estimate) -> Hyperparameters:
        usual = super().forward(estimate)
        with steering_only():
            features = _partial_features(estimate, usual)
        of_partial, of_slot = self.partials(estimate.slots, *features)
        variance, drift, anchor, template = _factor(of_partial)[..., None]
        gain, outside, phase = _factor(of_slot.T)
        return replace(
            usual,
            variance=usual.variance * variance,
            drift_stiffness=usual.drift_stiffness * drift,
            template_weight=usual.template_weight * anchor,
            template=usual.template * (2 * template / (1 + template)),
            gain_stiffness=usual.gain_stiffness * gain,
            gain_weight=usual.gain_weight * outside,
            phase_stiffness=usual.phase_stiffness * phase,
        )

    def refine(self, leftover: Leftover) -> Tensor:
        """Each part takes some of its share of the leftover here, where attacks are sharp."""
        band = round(SEEN_BAND * leftover.error.shape[-1])
        means, rest = leftover.means.tensor_split([band], -1)
        factors = replace(leftover.factors, templates=leftover.factors.templates[..., :band])

        def refined(means: Tensor, error: Tensor, factorised: Tensor) -> Tensor:
            means = means.contiguous()
            claims = factorised + (fitted := power(means))
            with steering_only():
                own, shared = _bin_features(means, error, factorised, fitted, claims)
            belief, claim, gate = self.short(own, shared, leftover.stft.bin_width, leftover.live)
            dropped = means * torch.tanh(belief)
            masks = soft_masks(claims * _factor(claim), 1e-6) * torch.tanh(gate)
            return means + dropped + masks * (error - dropped.sum(0))

        operands = means, leftover.error[..., :band], factors.by_part().square()
        return torch.cat([_stacked([refined(*one) for one in _channels(*operands)]), rest], -1)

    def share(self, leftover: Leftover) -> tuple[Tensor, Tensor]:
        claims, fitted, reserve = self._claims(leftover)
        band, stft = round(SEEN_BAND * fitted.shape[-1]), leftover.stft
        means, rest = leftover.means.tensor_split([band], -1)
        low, middle, high = claims.tensor_split([band, fitted.shape[-1]], -1)

        def judged(means: Tensor, error: Tensor, low: Tensor, fitted: Tensor) -> tuple[Tensor, ...]:
            with steering_only():
                strength, usual = power(means), low + fitted
                own, shared = _bin_features(means, error, low, strength, usual)
                ringing = _ringing(strength, stft)
                own.append(_log(ringing / (ringing.sum(0) + usual.sum(0) + ROUNDING)))
                tail = (1 + ringing / (usual + 1e-3 * ringing + 1e-9)).log()
            belief, first, second, ring = self.long(own, shared, stft.bin_width, leftover.live)
            claim = torch.addcmul(low * _factor(first), fitted, _factor(second))
            return means * (1 + torch.tanh(belief)), claim * (tail * torch.tanh(ring)).exp_()

        operands = means, leftover.error[..., :band], low, fitted[..., :band]
        means, low = map(
            _stacked, zip(*(judged(*one) for one in _channels(*operands)), strict=True)
        )
        masks = soft_masks(torch.cat([low, middle + fitted[..., band:], high], -1), reserve)
        return torch.cat([means, rest], -1), masks


def _factor(output: Tensor) -> Tensor:
    return (output * 2).clamp_(-LARGEST_FACTOR, LARGEST_FACTOR).exp_()


def _log(ratio: Tensor) -> Tensor:
    """From about −1 for a ratio of 0 to 0.8 for one of 1. For speed it may overwrite the ratio."""
    if ratio.requires_grad:
        return 0.8 + 0.2 * (ratio + 1e-4).log()
    return torch.add(ratio.new_full((), 0.8), ratio.add_(1e-4).log_(), alpha=0.2, out=ratio)


def _partial_features(estimate: Estimate, usual: Hyperparameters) -> tuple[Tensor, Tensor, Tensor]:
    slots, energy = estimate.slots, estimate.gain.square()
    shapes = estimate.partials, usual.template, estimate.partials - usual.template
    strength, template, off = (power(values).sum(-1) for values in shapes)
    powers = usual.variance, estimate.heard, estimate.error, estimate.noise
    variance, heard, error, noise = (values.sum(-1) for values in powers)
    moved = power(difference(estimate.partials)).sum(-1)
    own, noise = energy[:, None] * strength, noise + ROUNDING
    ratios = [
        *(own / (heard + noise), own / noise / 100, error / noise, variance / noise, strength),
        *(template / (strength + template + 1e-6), off / (strength + off + 1e-6)),
        100 * moved * slots.link[:, None] / (strength + 1e-4),
    ]
    place = (slots.number * slots.nominal[:, None] * (slots.stft.bin_width / 1000)).clamp(max=5)
    plain = [
        slots.number.log().expand_as(own) - 1.5,
        place.log(),
        2 * slots.expand(estimate.trust) - 1,
    ]
    partial = torch.cat([_log(torch.stack(ratios)), torch.stack(plain)])

    period, level = slots.stft.frame_period, (energy + ROUNDING).log()
    bend = (estimate.fundamental / slots.nominal).log2() * 12
    frame_power = estimate.frame_power.sum(0)[slots.frame] + ROUNDING
    slot = [
        (slots.since_onset.clamp(0, 2) + 0.03).log() / 2 + 0.7,
        torch.tanh(slots.since_offset / 0.15),
        2 * slots.inside - 1,
        (slots.ratio[:, -1] > slots.number[-1]).to(energy).expand_as(energy),
        _log(energy / slots.expand(slots.mean(energy, slots.inside))),
        _log(energy / frame_power),
        torch.tanh(difference(level) * slots.link * (0.03 / period)),
        2 * (bend - slots.expand(slots.mean(bend, energy))).abs(),
        _log((difference(bend) * slots.link * (0.1 / period)).square()),
    ]
    weight = (strength + 1e-6).sqrt() * slots.in_band + 1e-9
    return partial, torch.stack(slot, 1), weight / weight.sum(1, keepdim=True)


def _bin_features(
    means: Tensor, error: Tensor, factorised: Tensor, fitted: Tensor, claims: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """Those of each part, and those of all together. ``fitted`` is the power of the means."""
    left, by_nmf = power(error), factorised.sum(0) + ROUNDING
    total = fitted.sum(0) + left
    frame = total.mean(-1, keepdim=True) + 1e-9
    least = 1e-5 * frame + ROUNDING
    inverse = 1 / (total := total + least)
    agreement = torch.addcmul(means.real * error.real, means.imag, error.imag)
    own = [
        soft_masks(claims, ROUNDING),
        _log(fitted * inverse),
        _log(factorised / by_nmf),
        3 * agreement / (fitted + (left + least)),
    ]
    heard = power(means.sum(0) + error)
    ratios = left * inverse, heard * inverse, by_nmf * inverse, total / frame
    return own, [_log(ratio) for ratio in ratios]


def _ringing(strength: Tensor, stft: Stft) -> Tensor:
    """The power ``[..., frames, bins]`` with an exponential tail."""
    total = strength.clone()
    for lag in (2**doubling for doubling in range(RING_DOUBLINGS)):
        decay = math.exp(-lag * stft.frame_period / RING_SECONDS)
        total[..., lag:, :] += total[..., :-lag, :] * decay
    return total


def _channels(*operands: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Each channel of ``[..., channels, frames, bins]`` in turn, which bounds the memory."""
    return zip(*(operand.unbind(-3) for operand in operands), strict=True)


def _stacked(channels: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(channels), -3) if channels[1:] else channels[0].unsqueeze(-3)
