"""A prior whose networks correct the formulas of `FixedPrior`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchphase.dsp.masks import soft_masks
from torchphase.dsp.phasors import power
from torchphase.errors import check_number
from torchphase.gradients import steering_only
from torchphase.optim.chain import difference
from torchphase.priors.base import Estimate, Hyperparameters, Leftover
from torchphase.priors.fixed import FixedPrior
from torchphase.priors.layers import ROUNDING, factor, log_ratio, ringing
from torchphase.priors.networks import PartialNetwork, SpectrogramNetwork

SEEN_BAND = 5 / 8
"""The share of the fitted band that the spectrogram's networks see. Little power lies above."""

RING_SECONDS = 0.25
"""The time constant of a part's power in a room, or on undamped strings."""

CUE_WEIGHT = 9.0
"""At the long window the means' power has about this weight, and so have the partials' claims."""

ATTACK_CLAIM = 0.01
"""The share of a bin's leftover that an attack claims before training, if it is all that sounds."""

Features = tuple[Tensor, Tensor, Tensor]
"""Of each partial and of each slot, and the weight of each partial in its slot."""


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
        self.wider = nn.ModuleDict()
        self.requires_grad_(False)

    def forward(self, estimate: Estimate) -> Hyperparameters:
        return self._corrected(estimate, super().forward(estimate))

    @property
    def _refined_band(self) -> float:
        return SEEN_BAND

    def _corrected(self, estimate: Estimate, usual: Hyperparameters) -> Hyperparameters:
        with steering_only():
            features = partial_features(estimate, usual)
        return scaled(usual, *self.partials(estimate.slots, *features, None))

    def _wider(self, name: str) -> Any:
        """The network of `WidePrior` that informs that one, if there is any."""
        return self.wider[name] if self.wider else None

    def refine(self, leftover: Leftover) -> Tensor:
        """Each part takes some of its share of the leftover here, where attacks are sharp."""
        band = round(self._refined_band * leftover.error.shape[-1])
        means, rest = leftover.means.tensor_split([band], -1)
        factors = replace(leftover.factors, templates=leftover.factors.templates[..., :band])

        def refined(means: Tensor, error: Tensor, factorised: Tensor, *cues: Tensor) -> Tensor:
            means = means.contiguous()
            claims = factorised + (fitted := power(means))
            with steering_only():
                own, shared = _bin_features(means, error, factorised, fitted, claims, cues)
            belief, claim, gate, *attack = self.short(
                own, shared, leftover.stft.bin_width, leftover.live, self._wider("short")
            )
            claims = _with_attacks(_with_cue(claims, cues) * factor(claim), error, cues, attack)
            dropped = means * torch.tanh(belief)
            masks = soft_masks(claims, 1e-6) * torch.tanh(gate)
            return means + dropped + masks * (error - dropped.sum(0))

        operands = means, leftover.error[..., :band], factors.by_part().square()
        channels = _channels(*operands, *self._cues(leftover, band))
        return torch.cat([_stacked([refined(*one) for one in channels]), rest], -1)

    def share(self, leftover: Leftover) -> tuple[Tensor, Tensor]:
        claims, fitted, reserve = self._claims(leftover)
        band, stft = round(SEEN_BAND * fitted.shape[-1]), leftover.stft
        means, rest = leftover.means.tensor_split([band], -1)
        low, middle, high = claims.tensor_split([band, fitted.shape[-1]], -1)

        def judged(
            means: Tensor, error: Tensor, low: Tensor, fitted: Tensor, *cues: Tensor
        ) -> tuple[Tensor, ...]:
            with steering_only():
                strength, usual = power(means), low + fitted
                own, shared = _bin_features(means, error, low, strength, usual, cues)
                rung = ringing(strength, stft.frame_period, RING_SECONDS)
                own.insert(4, log_ratio(rung / (rung.sum(0) + usual.sum(0) + ROUNDING)))
                tail = (1 + rung / (usual + 1e-3 * rung + 1e-9)).log()
            belief, first, second, ring, *attack = self.long(
                own, shared, stft.bin_width, leftover.live, self._wider("long")
            )
            claim = torch.addcmul(
                low * factor(first), _with_cue(fitted, cues, CUE_WEIGHT), factor(second)
            )
            claim = _with_attacks(claim * (tail * torch.tanh(ring)).exp_(), error, cues, attack)
            return means * (1 + torch.tanh(belief)), claim

        operands = means, leftover.error[..., :band], low, fitted[..., :band]
        channels = _channels(*operands, *self._cues(leftover, band))
        means, low = map(_stacked, zip(*(judged(*one) for one in channels), strict=True))
        masks = soft_masks(torch.cat([low, middle + fitted[..., band:], high], -1), reserve)
        return torch.cat([means, rest], -1), masks

    def _cues(self, leftover: Leftover, bins: int) -> tuple[Tensor, ...]:
        if not self.wider:
            return ()
        if leftover.cues is None:
            return (torch.zeros_like(leftover.means.real[..., :1]),) * 2
        return leftover.cues(bins)


def scaled(usual: Hyperparameters, of_partial: Tensor, of_slot: Tensor) -> Hyperparameters:
    """By a network's outputs, ``[4, slots, partials]`` and ``[slots, 3]``."""
    variance, drift, anchor, template = factor(of_partial)[..., None]
    gain, outside, phase = factor(of_slot.T)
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


def _with_cue(claims: Tensor, cues: Sequence[Tensor], weight: float = 1.0) -> Tensor:
    return claims.add(cues[0], alpha=weight) if cues else claims


def _with_attacks(
    claims: Tensor, error: Tensor, cues: Sequence[Tensor], outputs: Sequence[Tensor]
) -> Tensor:
    """An attack is noise with no mean, so it may claim the leftover in any bin."""
    if not cues:
        return claims
    with steering_only():
        attack = (ATTACK_CLAIM * cues[1]) * power(error)
    return torch.addcmul(claims, attack, factor(outputs[0]))


def partial_features(estimate: Estimate, usual: Hyperparameters) -> Features:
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
    place = (slots.number * slots.centre[:, None] * (slots.stft.bin_width / 1000)).clamp(max=5)
    plain = [
        slots.number.log().expand_as(own) - 1.5,
        place.log(),
        2 * slots.expand(estimate.trust) - 1,
    ]
    partial = torch.cat([log_ratio(torch.stack(ratios)), torch.stack(plain)])

    period, level = slots.stft.frame_period, (energy + ROUNDING).log()
    bend = (estimate.fundamental / slots.centre).log2() * 12
    frame_power = estimate.frame_power.sum(0)[slots.frame] + ROUNDING
    slot = [
        (slots.since_onset.clamp(0, 2) + 0.03).log() / 2 + 0.7,
        torch.tanh(slots.since_offset / 0.15),
        2 * slots.inside - 1,
        (slots.ratio[:, -1] > slots.number[-1]).to(energy).expand_as(energy),
        log_ratio(energy / slots.expand(slots.mean(energy, slots.inside))),
        log_ratio(energy / frame_power),
        torch.tanh(difference(level) * slots.link * (0.03 / period)),
        2 * (bend - slots.expand(slots.mean(bend, energy))).abs(),
        log_ratio((difference(bend) * slots.link * (0.1 / period)).square()),
    ]
    weight = (strength + 1e-6).sqrt() * slots.in_band + 1e-9
    return partial, torch.stack(slot, 1), weight / weight.sum(1, keepdim=True)


def _bin_features(
    means: Tensor,
    error: Tensor,
    factorised: Tensor,
    fitted: Tensor,
    claims: Tensor,
    cues: Sequence[Tensor],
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
        log_ratio(fitted * inverse),
        log_ratio(factorised / by_nmf),
        3 * agreement / (fitted + (left + least)),
    ]
    if cues:
        variance, attack = cues
        own += [log_ratio(variance * inverse), log_ratio(attack.clone()).expand_as(fitted)]
    heard = power(means.sum(0) + error)
    ratios = left * inverse, heard * inverse, by_nmf * inverse, total / frame
    return own, [log_ratio(ratio) for ratio in ratios]


def _channels(*operands: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Each channel of ``[..., channels, frames, bins]`` in turn, which bounds the memory."""
    return zip(*(operand.unbind(-3) for operand in operands), strict=True)


def _stacked(channels: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(channels), -3) if channels[1:] else channels[0].unsqueeze(-3)
