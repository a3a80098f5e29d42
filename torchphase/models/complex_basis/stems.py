"""Stems: each part's mean, plus its share of what the means leave over."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.models.complex_basis.bands import SHARING_WINDOWS, Bands
from torchphase.models.complex_basis.cues import Cues
from torchphase.models.complex_basis.lanes import Lanes
from torchphase.models.complex_basis.objective import by_recording
from torchphase.priors import Leftover, Prior
from torchphase.score.factors import Factors

POOLED_BINS = 8
"""Above the fitted band, vibrato smears partials, and this many bins can share one mask."""


@dataclass(frozen=True)
class Sharing:
    """The way from a fit's means to its stems. Sharing at a long window keeps errors in tune.

    Attributes:
        bands: The recordings.
        lanes: What stands for the parts in all spectrograms here.
        cues: What the fit knows of each beside its mean.
        prior: Decides the shares.
    """

    bands: Bands
    lanes: Lanes
    cues: Cues
    prior: Prior

    def stems(self, means: Tensor, parts: int) -> Tensor:
        """``[parts, recordings, channels, samples]``, of so many of the first parts.

        ``means`` is the synthesis by ``bands.short`` at the working level, as ``[lanes, channels,
        frames of all recordings, bins]``.
        """
        bands = self.bands
        means = self._refined(by_recording(means, len(bands.lengths)))
        means = bands.short.inverse(means, bands.audio.shape[-1], bands.band_ends)
        means = bands.long(means, bands.band_ends)[..., :-1]

        band = means.shape[-1]
        pooled = (bands.full.bins - band - 1) // POOLED_BINS * POOLED_BINS
        low, high, rest = bands.spectrogram.tensor_split([band, band + pooled], -1)
        high = torch.view_as_real(high).flatten(-2).unflatten(-1, (-1, 2 * POOLED_BINS))
        means, masks = self._shares(means, low, high)
        error = low - means.sum(0)

        wanted = slice(parts if self.lanes.owner is None else None)
        audio = bands.full.inverse_of(
            _with_shares,
            (means[wanted], masks[wanted], error, high.flatten(-2), torch.zeros_like(rest)),
            max(bands.lengths),
            bands.ends,
            bands.level[:, None, None],
        )
        return self.lanes.stems(audio, parts, bands.short.frame_period * bands.full.sample_rate)

    def _refined(self, means: Tensor) -> Tensor:
        stft = self.bands.short
        band = self.bands.band
        cells = torch.arange(stft.bins, device=means.device)
        refined = self.prior.refine(self._leftover(stft, means, band, band.real[..., :0], cells))
        return refined if self._presence is None else means + self._presence * (refined - means)

    def _shares(self, means: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The prior's. ``high`` has the real and imaginary parts of each cell's bins last."""
        bands = self.bands
        band = means.shape[-1]
        bins = torch.arange(band + high.shape[-2] * POOLED_BINS, device=high.device).to(high)
        cells = torch.cat([bins[:band], bins[band + POOLED_BINS // 2 :: POOLED_BINS]])
        above = high.norm(dim=-1) / POOLED_BINS**0.5
        means, masks = self.prior.share(self._leftover(bands.full, means, low, above, cells))
        if (presence := self._presence) is None:
            return means, masks
        # Without this, a doubtful note with no rival would take all that is left.
        pace = bands.long.frame_period / bands.short.frame_period
        frame = (torch.arange(masks.shape[-2], device=masks.device) * pace).round().long()
        presence = presence.index_select(-2, frame.clamp(max=presence.shape[-2] - 1))
        cell = (cells / SHARING_WINDOWS).round().long().clamp(max=presence.shape[-1] - 1)
        return means, masks * presence.gather(-1, cell.expand_as(masks))

    def _leftover(
        self, stft: Stft, means: Tensor, whole: Tensor, above: Tensor, cells: Tensor
    ) -> Leftover:
        short = self.bands.short
        frames = means.shape[-2]
        live = self._live(short if stft is short else self.bands.long, frames)
        cues = partial(self.cues, stft, frames)
        error = whole - means.sum(0)
        return Leftover(
            means, error, above, cells, stft, self._factors, short.frame_period, live, cues
        )

    def _live(self, stft: Stft, frames: int) -> Tensor | None:
        bands = self.bands
        counts = self.lanes.counts
        if bands.band_ends is None and len(set(counts)) == 1:
            return None
        device = bands.audio.device
        own, lengths = torch.tensor([counts, bands.band_lengths], device="cpu").to(device)
        present = torch.arange(max(counts), device=device)[:, None] < own
        return (present[..., None] & stft.live(lengths, frames)).to(bands.audio)

    @cached_property
    def _factors(self) -> Factors:
        """In the padding of a batch a recording's last activations hold on, as they do alone."""
        factors = self.lanes.factors
        ends = self.bands.band_ends
        if ends is None:
            return factors
        live = self.bands.short.live(ends[:, 0], factors.activations.shape[1])
        frame = (live.cumsum(1) - 1)[..., None]
        presence = None if factors.presence is None else factors.presence.take_along_dim(frame, 1)
        activations = factors.activations.take_along_dim(frame, 1)
        return replace(factors, activations=activations, presence=presence)

    @cached_property
    def _presence(self) -> Tensor | None:
        return None if self._factors.presence is None else self._factors.presence_by_part()


def _with_shares(means: Tensor, masks: Tensor, error: Tensor, high: Tensor, rest: Tensor) -> Tensor:
    """The parts' spectrograms. ``high`` holds the pooled bins as pairs of real numbers."""
    below, above = masks.tensor_split([means.shape[-1]], -1)
    above = high.unflatten(-1, (-1, 2 * POOLED_BINS)) * above[..., None]
    above = torch.view_as_complex(above.unflatten(-1, (-1, 2))).flatten(-2)
    return torch.cat(
        [torch.addcmul(means, error, below), above, rest.expand(len(means), *rest.shape)], -1
    )
