"""Stems: each part's mean, plus its share of what the means leave over."""

import torch
from torch import Tensor

from torchphase.dsp.phasors import magnitude
from torchphase.models.complex_basis.bands import Bands
from torchphase.priors import Leftover, Prior
from torchphase.score.factors import Factors

POOLED_BINS = 8
"""Above the fitted band, vibrato smears partials, and this many bins can share one mask."""


def stems_of(bands: Bands, means: Tensor, factors: Factors, prior: Prior, length: int) -> Tensor:
    """``[parts, channels, length]``, shared at a long window, where errors stay near their partial.

    Args:
        bands: The recording.
        means: Each part's synthesis by ``bands.short``, at the working level.
        factors: The NMF that started the fit.
        prior: Decides the shares.
        length: Samples of the recording.
    """
    means = bands.long(bands.short.inverse(means, bands.audio.shape[-1]))[..., :-1]
    band = means.shape[-1]
    low, high, nyquist = bands.spectrogram.split([band, bands.full.bins - band - 1, 1], -1)
    high = torch.view_as_real(high).unflatten(-2, (-1, POOLED_BINS)).flatten(-2)
    error = low - means.sum(0)
    size = torch.cat([magnitude(error), high.norm(dim=-1) / POOLED_BINS**0.5], -1)
    bins = torch.arange(bands.full.bins - 1, dtype=size.dtype, device=size.device)
    cells = torch.cat([bins[:band], bins[band + POOLED_BINS // 2 :: POOLED_BINS]])
    kept, masks = prior.share(
        Leftover(means, error, size, cells, bands.full, factors, bands.short.frame_period)
    )
    error, stems = error if kept is means else low - kept.sum(0), []
    for mean, mask in zip(kept, masks, strict=True):
        below, above = mask.split([band, len(cells) - band], -1)
        above = torch.view_as_complex((high * above[..., None]).unflatten(-1, (-1, 2))).flatten(-2)
        stem = torch.cat([torch.addcmul(mean, error, below), above, torch.zeros_like(nyquist)], -1)
        stems.append(bands.full.inverse(stem, length))
    return torch.stack(stems).mul_(bands.level)
