"""Stems: each part's mean, plus its share of what the means leave over."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.basics import magnitude, power
from torchphase.models.complex_basis.constants import Constants
from torchphase.models.factors import Factors, harmonic_templates

TEMPLATE_UPDATES = 2
POOLED_BINS = 8
"""Above the fitted band, vibrato smears partials, and this many bins can share one mask."""

TAIL_SECONDS = 0.15
"""Time constant with which a note's claim on the leftover dies away, for the room's sake."""


def share_out(
    spectrogram: Tensor, means: Tensor, factors: Factors, short: Stft, long: Stft, c: Constants
) -> Iterator[Tensor]:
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
    means, band = means[..., :-1], means.shape[-1] - 1
    low = spectrogram[..., :band] - means.sum(0)
    high = (
        torch.view_as_real(spectrogram)[..., band:-1, :]
        .unflatten(-2, (-1, POOLED_BINS))
        .flatten(-2)
    )
    target = torch.cat([magnitude(low), high.norm(dim=-1) / POOLED_BINS**0.5], -1)
    bins = torch.arange(long.bins - 1, dtype=target.dtype, device=target.device)
    bins = torch.cat([bins[:band], bins[band + POOLED_BINS // 2 :: POOLED_BINS]])
    templates = harmonic_templates(factors.keys, long, target, c.leftover_between, bins)
    templates = templates * factors.templates.amax(-1, keepdim=True)
    activations = _resampled(factors, short, long, spectrogram.shape[1], c)
    factors = Factors(activations, templates, factors.keys)
    for _ in range(TEMPLATE_UPDATES):
        factors = factors.with_new_templates(target)

    weights = factors.by_part().square()
    weights[..., :band].addcmul_(power(means), c.leftover_means * weights.new_ones(()))
    total = weights.sum(0) + c.unclaimed * target.square() + 1e-12
    nyquist = torch.zeros_like(spectrogram[..., :1])
    for weight, mean in zip(weights, means, strict=True):
        share = weight / total
        above = torch.view_as_complex((high * share[..., band:, None]).unflatten(-1, (-1, 2)))
        yield torch.cat(
            [torch.addcmul(mean, low, share[..., :band]), above.flatten(-2), nyquist], -1
        )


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
