"""Stems: each part's mean, plus its share of what the means leave over."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.models.complex_basis.bands import SHARING_WINDOWS, Bands
from torchphase.models.complex_basis.cues import Cues
from torchphase.priors import Leftover, Prior
from torchphase.score.factors import Factors

POOLED_BINS = 8
"""Above the fitted band, vibrato smears partials, and this many bins can share one mask."""


def stems_of(
    bands: Bands,
    means: Tensor,
    factors: Factors,
    cues: Cues,
    prior: Prior,
    planes: Sequence[int],
    parts: int,
) -> Tensor:
    """``[parts, recordings, channels, samples]``. Sharing at a long window keeps errors in tune.

    Args:
        bands: The recordings.
        means: Each part's synthesis by ``bands.short`` at the working level, as ``[parts, channels,
            frames of all recordings, bins]``.
        factors: The NMF that started the fit.
        cues: What else the fit knows of each part.
        prior: Decides the shares.
        planes: How many parts each recording has.
        parts: How many of the first parts get a stem.
    """
    means, ends = means.unflatten(2, (len(planes), -1)).transpose(1, 2), bands.band_ends
    cells, period = torch.arange(bands.short.bins, device=means.device), bands.short.frame_period
    if ends is not None:  # a recording's last activations hold on, as they would alone
        frame = torch.arange(means.shape[-2], device=means.device)
        last = frame.minimum(bands.short.live(ends[:, 0], len(frame)).sum(1, keepdim=True) - 1)
        held = {name: getattr(factors, name) for name in ("activations", "presence")}
        held = {
            k: v if v is None else v.take_along_dim(last[..., None], 1) for k, v in held.items()
        }
        factors = replace(factors, **held)
    presence = None if factors.presence is None else factors.presence_by_part()

    def leftover(
        stft: Stft, means: Tensor, whole: Tensor, above: Tensor, cells: Tensor
    ) -> Leftover:
        live = _live(bands, bands.short if stft is bands.short else bands.long, planes, means)
        known = partial(cues, stft, means.shape[-2])
        return Leftover(
            means, whole - means.sum(0), above, cells, stft, factors, period, live, known
        )

    refined = prior.refine(
        leftover(bands.short, means, bands.band, bands.band.real[..., :0], cells)
    )
    means = refined if presence is None else means + presence * (refined - means)
    del refined
    means = bands.long(bands.short.inverse(means, bands.audio.shape[-1], ends), ends)[..., :-1]
    band = means.shape[-1]
    top = (bands.full.bins - band - 1) // POOLED_BINS * POOLED_BINS
    low, high, rest = bands.spectrogram.split([band, top, bands.full.bins - band - top], -1)
    high, rest = torch.view_as_real(high).flatten(-2), rest.new_zeros(rest.shape)
    bins = torch.arange(band + top, dtype=high.dtype, device=high.device)
    cells = torch.cat([bins[:band], bins[band + POOLED_BINS // 2 :: POOLED_BINS]])
    above = high.unflatten(-1, (-1, 2 * POOLED_BINS)).norm(dim=-1) / POOLED_BINS**0.5
    left = leftover(bands.full, means, low, above, cells)
    kept, masks = prior.share(left)
    if presence is not None:  # or a doubtful note with no rival would take all that is left
        time = torch.arange(masks.shape[-2], device=masks.device) * (
            bands.long.frame_period / period
        )
        frame = time.round().long().clamp(max=presence.shape[-2] - 1)
        cell = (cells / SHARING_WINDOWS).round().long().clamp(max=presence.shape[-1] - 1)
        masks = masks * presence.index_select(-2, frame).index_select(-1, cell)
    error = left.error if kept is means else low - kept.sum(0)
    del left, means

    operands = kept[:parts], masks[:parts], error, high, rest
    level = bands.level[:, None, None]
    return bands.full.inverse_of(_with_shares, operands, max(bands.lengths), bands.ends, level)


def _with_shares(means: Tensor, masks: Tensor, error: Tensor, high: Tensor, rest: Tensor) -> Tensor:
    """The parts' spectrograms. ``high`` holds the pooled bins as pairs of real numbers."""
    below, above = masks.tensor_split([means.shape[-1]], -1)
    above = high.unflatten(-1, (-1, 2 * POOLED_BINS)) * above[..., None]
    above = torch.view_as_complex(above.unflatten(-1, (-1, 2))).flatten(-2)
    return torch.cat(
        [torch.addcmul(means, error, below), above, rest.expand(len(means), *rest.shape)], -1
    )


def _live(bands: Bands, stft: Stft, planes: Sequence[int], means: Tensor) -> Tensor | None:
    if bands.band_ends is None and len(set(planes)) == 1:
        return None
    counts, lengths = torch.tensor([planes, bands.band_lengths], device="cpu").to(means.device)
    present = torch.arange(len(means), device=means.device)[:, None] < counts
    return (present[..., None] & stft.live(lengths, means.shape[-2])).to(means.real)
