"""A prior whose networks correct the formulas of `FixedPrior`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchphase.dsp.masks import soft_masks
from torchphase.errors import check_number
from torchphase.gradients import steering, steering_only
from torchphase.priors.base import Estimate, Hyperparameters, Leftover
from torchphase.priors.features import BinFeatures, Bins, bin_features, partial_features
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
        self.width = width
        self.seed = seed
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
    def _bands(self) -> tuple[float, float]:
        """The shares of the fitted band that the networks see at the short and the long window."""
        return SEEN_BAND, SEEN_BAND

    def _corrected(self, estimate: Estimate, usual: Hyperparameters) -> Hyperparameters:
        with steering_only():
            features = partial_features(estimate, usual)
        return scaled(usual, *self.partials(estimate.slots, features))

    def refine(self, leftover: Leftover) -> Tensor:
        """Each part takes some of its share of the leftover here, where attacks are sharp."""
        band = round(self._bands[0] * leftover.error.shape[-1])
        factors = replace(leftover.factors, templates=leftover.factors.templates[..., :band])
        means = leftover.means.clone()
        for channel, bins in enumerate(self._channels(leftover, factors.by_part().square())):
            means[:, :, channel, :, :band] = self._refined(bins, leftover)
        return means

    def _refined(self, bins: Bins, leftover: Leftover) -> Tensor:
        claims = bins.factorised + bins.fitted
        with steering_only():
            features = bin_features(bins, claims)
        belief, claim, gate, *attack = self._outputs("short", features, leftover)
        claims = _with_attacks(_with_partials(claims, bins) * factor(claim), bins, attack)
        masks = soft_masks(claims, 1e-6) * torch.tanh(gate)
        change = bins.means * torch.tanh(belief)
        return (bins.means + change).addcmul(masks, bins.error - change.sum(0))

    def share(self, leftover: Leftover) -> tuple[Tensor, Tensor]:
        factorised, claims, reserve = self._claims(leftover)
        band = round(self._bands[1] * leftover.error.shape[-1])
        means = leftover.means.clone()
        for channel, bins in enumerate(self._channels(leftover, factorised[..., :band])):
            lowest = slice(None), slice(None), channel, slice(None), slice(band)
            means[lowest], claims[lowest] = self._judged(bins, leftover)
        return means, soft_masks(claims, reserve)

    def _judged(self, bins: Bins, leftover: Leftover) -> tuple[Tensor, Tensor]:
        """The means to keep, and the claims on what they leave."""
        by_fit = self.constants(bins.fitted).leftover_means * bins.fitted
        with steering_only():
            usual = bins.factorised + by_fit
            rung = ringing(bins.fitted, leftover.stft.frame_period, RING_SECONDS)
            ringing_share = rung / (rung.sum(0) + usual.sum(0) + ROUNDING)
            features = bin_features(bins, usual, log_ratio(ringing_share))
            tail = (1 + rung / (usual + 1e-3 * rung + 1e-9)).log()
        belief, on_nmf, on_fit, ring, *attack = self._outputs("long", features, leftover)
        by_fit = _with_partials(by_fit, bins, CUE_WEIGHT)
        claims = (bins.factorised * factor(on_nmf)).addcmul(by_fit, factor(on_fit))
        claims = _with_attacks(claims * torch.exp(tail * torch.tanh(ring)), bins, attack)
        return bins.means * (1 + torch.tanh(belief)), claims

    def _channels(self, leftover: Leftover, factorised: Tensor) -> Iterator[Bins]:
        """As many bins as ``factorised`` has. One channel at a time bounds the memory."""
        band = factorised.shape[-1]
        whole = leftover.means[..., :band], leftover.error[..., :band], factorised
        for means, error, own, *cues in zip(
            *(values.unbind(-3) for values in (*whole, *self._cues(leftover, band))), strict=True
        ):
            yield Bins(means.contiguous(), error, own, cues)

    def _cues(self, leftover: Leftover, band: int) -> tuple[Tensor, ...]:
        return ()

    def _outputs(self, window: str, features: BinFeatures, leftover: Leftover) -> Tensor:
        """Of the network for that window: ``[outputs, parts, recordings, frames, bins]``."""
        wider = dict(self.wider.items()).get(window)
        return getattr(self, window)(features, leftover.stft.bin_width, leftover.live, wider)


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


def _with_partials(claims: Tensor, bins: Bins, weight: float = 1.0) -> Tensor:
    """The noise around a fitted partial is its part's."""
    return claims.add(bins.cues[0], alpha=weight) if bins.cues else claims


def _with_attacks(claims: Tensor, bins: Bins, output: Sequence[Tensor]) -> Tensor:
    """An attack is noise with no mean, so it may claim the leftover in any bin."""
    if not bins.cues:
        return claims
    with steering_only():
        attacks = ATTACK_CLAIM * bins.cues[1]
    return claims.addcmul(attacks * factor(output[0]), steering(bins.left))
