"""The transforms of a separation: a short window for the fit, and a long one for the leftover."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchphase.dsp import Stft
from torchphase.dsp.masks import masked
from torchphase.gradients import steering
from torchphase.score import Notes

WINDOW, HOP = 0.058, 0.0232
"""Seconds. They suit notes of ``USUAL_SECONDS`` at ``USUAL_PITCH``."""

USUAL_SECONDS = 0.66
USUAL_PITCH = 59.9

SHARING_WINDOWS = 4
"""The leftover is shared out at a window this many times the fit's, at the usual overlap."""

FRACTIONS = 4
"""Audio is decimated by a whole factor, or below this one by quarters."""

WORKING_RMS = 16
"""The level at which the constants hold, and at which the fixed guards near 1e-6 are negligible."""


def window_scale(notes: Notes, presence: np.ndarray | float) -> float:
    """A power of √2, from ½ to √2, by which the window should differ for this music.

    On music that is played r times as fast, the best window is about √r times shorter.
    """
    onset, offset, pitch = (t.numpy(force=True) for t in (notes.onset, notes.offset, notes.pitch))
    length = (offset - onset).clip(0.05, 4)
    octaves = np.log2(length / USUAL_SECONDS) + (USUAL_PITCH - pitch) / 12
    weight = length * presence + 1e-12
    return 2 ** (min(max(round(float(octaves @ weight / weight.sum()) / 2), -2), 1) / 2)


class Transforms(NamedTuple):
    """``long`` at the low rate and ``full`` at the recording's have the same frames and bins.

    So dropping the top bins decimates by ``factor``, and padding them interpolates.
    """

    short: Stft
    long: Stft
    full: Stft
    factor: float

    @classmethod
    def of(cls, sample_rate: int, window: float, hop: float, bandwidth: float) -> "Transforms":
        ratio = sample_rate / 2 / bandwidth
        factor = max(1, int(ratio) if ratio >= FRACTIONS else int(ratio * FRACTIONS) / FRACTIONS)
        short = Stft.from_seconds(sample_rate / factor, window=window, hop=hop)
        size = short.size * SHARING_WINDOWS
        step = int(size * HOP / WINDOW + 0.5)
        step -= step % FRACTIONS if factor % 1 else 0
        full = Stft(sample_rate, round(size * factor), round(step * factor))
        return cls(short, Stft(sample_rate / factor, size, step), full, factor)


class Bands:
    """Recordings at a fixed level, whole and cut down to the band whose phase is fitted.

    Tensors are ``[recordings, channels, ...]``, padded with zeros.

    Attributes:
        level: Each recording's units per working unit, ``[recordings]``.
        spectrogram: All of the recordings, by ``full``.
        audio: The fitted band, at the rate of ``short`` and ``long``.
        band: That by ``short``.
        lengths: The samples of each recording, and ``band_lengths`` those of its fitted band.
        ends: ``lengths`` as the transforms take them, and ``band_ends`` likewise. None if all are
            the same.
    """

    def __init__(self, recordings: Sequence[Tensor], transforms: Transforms) -> None:
        self.short, self.long, self.full, factor = transforms
        self.lengths = [audio.shape[-1] for audio in recordings]
        self.band_lengths = [math.ceil(length / factor) for length in self.lengths]
        audio = recordings[0][None]
        if len(recordings) > 1:
            audio = pad_sequence([each.T for each in recordings], batch_first=True).mT.contiguous()
        counts = torch.tensor([self.lengths, self.band_lengths], device="cpu").to(audio.device)
        ragged = len(set(self.lengths)) > 1
        self.ends = counts[0, :, None] if ragged else None
        self.band_ends = counts[1, :, None] if ragged else None
        count = counts[0, :, None, None]
        inside = torch.arange(audio.shape[-1], device=audio.device) < count if ragged else None

        peak = audio.detach().abs().amax((1, 2), keepdim=True)
        peak = peak.where(peak > torch.finfo(peak.dtype).tiny, 1.0)
        centred = audio / peak
        centred = masked(centred - centred.sum(-1, keepdim=True) / count, inside)
        rms = (steering(centred).square().sum((1, 2), keepdim=True) / count).clamp(min=1e-12).sqrt()
        self.level = (peak * rms).flatten() / WORKING_RMS
        self.spectrogram = self.full(centred * (WORKING_RMS / rms), self.ends)
        self.spectrogram[..., :2] = 0  # the main lobe of what is left of an offset
        band = self.spectrogram[..., : self.long.bins]
        self.audio = self.long.inverse(band, max(self.band_lengths), self.band_ends)
        self.band = self.short(self.audio, self.band_ends)
