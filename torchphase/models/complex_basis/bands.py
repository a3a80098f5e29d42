"""The transforms of a separation: a short window for the fit, and a long one for the leftover."""

from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.stft import centred_spectrogram
from torchphase.dsp.waveform import peak_level

SHARING_WINDOWS = 4
"""The leftover is shared out at a window this many times the fit's."""

WORKING_RMS = 16
"""The level at which the constants hold, and at which the fixed guards near 1e-6 are negligible."""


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
        factor = max(1, int(sample_rate / 2 / bandwidth))
        self.short = Stft.from_seconds(sample_rate / factor, window=window, hop=hop)
        size = self.short.size * SHARING_WINDOWS
        self.long = Stft(sample_rate / factor, size, size // 3)
        self.full = Stft(sample_rate, size * factor, size // 3 * factor)
        peak = peak_level(audio)
        scaled = audio / peak
        rms = scaled.detach().var(-1, correction=0).sum().sqrt().clamp(min=1e-6)
        self.level = peak * rms / WORKING_RMS
        self.spectrogram = centred_spectrogram(self.full, scaled * (WORKING_RMS / rms))
        band = self.spectrogram[..., : self.long.bins]
        self.audio = self.long.inverse(band, -(-audio.shape[-1] // factor))
