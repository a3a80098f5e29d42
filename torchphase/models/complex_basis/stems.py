"""Stems: each part's mean, plus its share of what the means leave over."""

import torch
from torch import Tensor

from torchphase.models.complex_basis.bands import Bands
from torchphase.priors import Leftover, Prior
from torchphase.score.factors import Factors

POOLED_BINS = 8
"""Above the fitted band, vibrato smears partials, and this many bins can share one mask."""


def stems_of(
    bands: Bands, means: Tensor, factors: Factors, prior: Prior, parts: int, length: int
) -> Tensor:
    """``[parts, channels, length]``, shared at a long window, where errors stay near their partial.

    Args:
        bands: The recording.
        means: Each part's synthesis by ``bands.short``, at the working level.
        factors: The NMF that started the fit.
        prior: Decides the shares.
        parts: How many of the first parts get a stem.
        length: Samples of the recording.
    """
    cells, period = torch.arange(bands.short.bins, device=means.device), bands.short.frame_period
    error = bands.short(bands.audio) - means.sum(0)
    means = prior.refine(
        Leftover(means, error, error.real[..., :0], cells, bands.short, factors, period)
    )
    means = bands.long(bands.short.inverse(means, bands.audio.shape[-1]))[..., :-1]
    band = means.shape[-1]
    top = (bands.full.bins - band - 1) // POOLED_BINS * POOLED_BINS
    low, high, _ = bands.spectrogram.split([band, top, bands.full.bins - band - top], -1)
    high = torch.view_as_real(high).unflatten(-2, (-1, POOLED_BINS)).flatten(-2)
    error, above = low - means.sum(0), high.norm(dim=-1) / POOLED_BINS**0.5
    bins = torch.arange(band + top, dtype=above.dtype, device=above.device)
    cells = torch.cat([bins[:band], bins[band + POOLED_BINS // 2 :: POOLED_BINS]])
    kept, masks = prior.share(Leftover(means, error, above, cells, bands.full, factors, period))
    error, stems = error if kept is means else low - kept.sum(0), []
    for mean, mask in zip(kept[:parts], masks[:parts], strict=True):
        below, above = mask.split([band, len(cells) - band], -1)
        above = torch.view_as_complex((high * above[..., None]).unflatten(-1, (-1, 2))).flatten(-2)
        stem = torch.cat([torch.addcmul(mean, error, below), above], -1)
        stems.append(bands.full.inverse(stem, length))
    return torch.stack(stems).mul_(bands.level)
