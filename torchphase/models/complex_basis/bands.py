"""The transforms of a separation: a short window for the fit, and a long one for the leftover."""

import math

from torch import Tensor

from torchphase.dsp import Stft, midi_to_hz
from torchphase.dsp.stft import centred_spectrogram
from torchphase.dsp.waveform import peak_level
from torchphase.score import Notes

WINDOW, HOP = 0.058, 0.0232
"""Seconds. They suit notes of ``USUAL_SECONDS`` at ``USUAL_HZ``."""

USUAL_SECONDS, USUAL_HZ = 0.66, 260.0

SHARING_WINDOWS = 4
"""The leftover is shared out at a window this many times the fit's."""

FRACTIONS = 4
"""Audio is decimated by a whole factor, or below this one by quarters."""

WORKING_RMS = 16
"""The level at which the constants hold, and at which the fixed guards near 1e-6 are negligible."""


def window_scale(notes: Notes) -> float:
    """A power of √2, from ½ to √2, by which the window should differ for this music.

    On music that is played r times as fast, the best window is about √r times shorter.
    """
    length = (notes.offset - notes.onset).clamp(0.05, 4)
    ratio = (length / USUAL_SECONDS * (USUAL_HZ / midi_to_hz(notes.pitch))).log2()
    return 2 ** (min(max(round(float(ratio @ length / length.sum()) / 2), -2), 1) / 2)


class Bands:
    """The recording at a fixed level, whole and cut down to the band whose phase is fitted.

    ``long`` at the low rate and ``full`` at the recording's have the same frames and bins, so
    dropping the top bins decimates, and padding them interpolates.

    Attributes:
        level: The recording's units per working unit.
        spectrogram: All of the recording, by ``full``.
        audio: The fitted band, at the rate of ``short`` and ``long``.
    """

    def __init__(
        self, audio: Tensor, sample_rate: int, window: float, hop: float, bandwidth: float
    ) -> None:
        ratio = sample_rate / 2 / bandwidth
        factor = max(1, int(ratio) if ratio >= FRACTIONS else int(ratio * FRACTIONS) / FRACTIONS)
        self.short = Stft.from_seconds(sample_rate / factor, window=window, hop=hop)
        size = self.short.size * SHARING_WINDOWS
        step = size // 3 - (size // 3 % FRACTIONS if factor % 1 else 0)
        self.long = Stft(sample_rate / factor, size, step)
        self.full = Stft(sample_rate, round(size * factor), round(step * factor))
        peak = peak_level(audio)
        scaled = audio / peak
        rms = scaled.detach().var(-1, correction=0).sum().sqrt().clamp(min=1e-6)
        self.level = peak * rms / WORKING_RMS
        self.spectrogram = centred_spectrogram(self.full, scaled * (WORKING_RMS / rms))
        band = self.spectrogram[..., : self.long.bins]
        self.audio = self.long.inverse(band, math.ceil(audio.shape[-1] / factor))
