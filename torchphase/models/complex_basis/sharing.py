"""Stems: each part's mean, plus its share of what the means leave over."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp import Stft
from torchphase.dsp.basics import magnitude, power
from torchphase.models.complex_basis.constants import Constants
from torchphase.models.factors import Factors, harmonic_templates

TEMPLATE_UPDATES = 2
TAIL_SECONDS = 0.15
"""Time constant with which a note's claim on the leftover dies away, for the room's sake."""


def share_out(
    spectrogram: Tensor, means: Tensor, factors: Factors, short: Stft, long: Stft, c: Constants
) -> list[Tensor]:
    """Each part's spectrogram at the long window, where slow errors stay near their partial.

    Near a fitted partial the leftover follows the means' power. Elsewhere, and above the fitted
    band, it follows an NMF of the leftover that starts from the notes' activations. What stands
    far above both goes to no part, which keeps an instrument without notes out of the stems.

    Args:
        spectrogram: The mixture, ``[channels, frames, bins]``.
        means: ``[parts, channels, frames, bins of the fitted band]``.
        factors: The NMF that started the fit, on the frames of ``short``.
        short: The transform of the fit.
        long: The transform of ``spectrogram``.
        c: The constants.
    """
    band, above = means.shape[-1], (0, long.bins - means.shape[-1])
    leftover = spectrogram - pad(means.sum(0) * (1 - c.mask_blend), above)
    target = magnitude(leftover)
    activations = _resampled(factors, short, long, spectrogram.shape[1], c)
    templates = harmonic_templates(factors.keys, long, target, c.leftover_between)
    templates = templates * factors.templates.amax(-1, keepdim=True)
    factors = Factors(activations, templates, factors.keys)
    for _ in range(TEMPLATE_UPDATES):
        factors = factors.with_new_templates(target)

    strength = power(means)
    near = strength + c.leftover_near * _blurred(strength, 1, 3)
    near = near + c.leftover_far * _blurred(strength, 3, 9)
    weights = factors.by_part().square() * c.leftover_factors
    weights[..., :band] += near
    total = weights.sum(0)
    unclaimed = c.unclaimed * target.square() + 1e-12
    shared = leftover / (total + unclaimed)
    stems = [weight * shared for weight in weights]
    for stem, mean in zip(stems, means, strict=True):
        stem[..., :band] += mean * (1 - c.mask_blend)
    return stems


def _resampled(factors: Factors, short: Stft, long: Stft, frames: int, c: Constants) -> Tensor:
    """The activations as the long window sees them, with a tail after each note."""
    values, period = factors.activations, short.frame_period
    window = long.size / long.sample_rate
    steps = range(-round((window / 2 + 4 * TAIL_SECONDS) / period), round(window / 2 / period) + 1)
    shift = torch.arange(steps.start, steps.stop, device=values.device)
    lag = -shift.to(values) * period
    kernel = torch.cos((lag / window).clamp(-0.5, 0.5) * torch.pi).square()
    kernel = kernel + c.leftover_tail * (lag > 0) * torch.exp(-lag.abs() / TAIL_SECONDS)
    centre = torch.arange(frames, device=values.device) * (long.frame_period / period)
    index = (centre.round().long()[:, None] + shift).clamp(0, len(values) - 1)
    return (kernel / kernel.sum()) @ values[index]


def _blurred(values: Tensor, frames: int, bins: int) -> Tensor:
    padded = pad(values, (bins // 2, bins // 2, frames // 2, frames // 2))
    rows = sum(padded[..., i : i + values.shape[-2], :] for i in range(frames))
    return sum(rows[..., i : i + values.shape[-1]] for i in range(bins)) / (frames * bins)
