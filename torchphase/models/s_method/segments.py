"""Overlapping tapered segments of real or complex signals, and the widths that go with them."""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchphase.dsp.stft import Stft, nearest_fast_size
from torchphase.errors import InputError

LEAST_SPACING = 6
"""Bins between two components that come apart cleanly: Hann's main lobe and a bin either side."""

BRIEF = 16
"""Three segments cover each sample, the fewest whose squared tapers sum to a constant. A signal
shorter than this many segments gets four, since it has little evidence to spare."""

SHORTEST, LONGEST = 32, 2**20
"""Samples in a segment. At the upper limit, a signal of one segment takes about 1 GB."""

WIDEST_SPACING = 1024
"""Bins. The eigenproblems are matrices of this order."""

Index = TypeVar("Index", int, Tensor)


@dataclass(frozen=True)
class Segments:
    """The spectra X(k) of Hann-tapered segments, ``[..., segments, bins]``, and the way back.

    Attributes:
        stft: The segments' size and hop.
        spacing: The resolution in bins.
        two_sided: Whether the signal is complex. Its bins then rise from minus half the rate.
    """

    stft: Stft
    spacing: int
    two_sided: bool

    @classmethod
    def fitting(
        cls, signal: Tensor, sample_rate: float, resolution: float, seconds: float | None
    ) -> "Segments":
        """Segments no longer than the signal. Short ones coarsen the resolution."""
        seconds = seconds or LEAST_SPACING / resolution
        limit = min(LONGEST / sample_rate, WIDEST_SPACING / resolution)
        if seconds > limit:
            raise InputError(
                f"a segment of {seconds:g} s is too large for memory; the limit is {limit:.4g} s "
                f"at a sample rate of {sample_rate:g} Hz and a resolution of {resolution:g} Hz"
            )
        samples = max(min(seconds * sample_rate, signal.shape[-1]), SHORTEST)
        if signal.shape[-1] < BRIEF * samples:
            hop = nearest_fast_size(samples) // 4
            overlap = 4
        else:
            hop = nearest_fast_size(samples / 3)
            overlap = 3
        stft = Stft(sample_rate, overlap * hop, hop)
        spacing = min(round(resolution / stft.bin_width), stft.size // 4)
        return cls(stft, max(spacing, LEAST_SPACING), signal.is_complex())

    @property
    def bins(self) -> int:
        """Of each spectrum."""
        return self.stft.size if self.two_sided else self.stft.bins

    @property
    def terms(self) -> int:
        """L of Eq. 4. At the least spacing, 2L + 1 bins just hold Hann's main lobe."""
        return self.spacing // 3

    @property
    def half_band(self) -> int:
        """Δω of Eq. 15, in bins."""
        return self.spacing // 2

    @property
    def core(self) -> int:
        """The odd number of bins that holds most of a steady component."""
        return 2 * (self.spacing // LEAST_SPACING) + 1

    @property
    def margin(self) -> int:
        """Samples by which the signal is extended at each end: half a segment or more."""
        return 2 * self.stft.hop

    @property
    def synthesis_gain(self) -> float:
        """The squared tapers sum to a constant on every sample of the signal itself."""
        return self.stft.hop / 4 / (3 / 8)

    def count(self, length: int) -> int:
        """Segments of a signal of so many samples, with its extension."""
        return self.stft.frames(length + 2 * self.margin)

    def hertz(self, bins: Tensor) -> Tensor:
        return (bins - self.two_sided * (self.stft.size // 2)) * self.stft.bin_width

    def sample(self, segment: Index) -> Index:
        """The place of a segment's centre, in the signal as it was before its extension."""
        return segment * self.stft.hop - self.margin

    def seconds(self, segment: Tensor) -> Tensor:
        return self.sample(segment) / self.stft.sample_rate

    def centred_within(self, length: int) -> slice:
        """The segments whose centres lie in the signal itself, not in its extension."""
        return slice(self.margin // self.stft.hop, (self.margin + length) // self.stft.hop + 1)

    def __call__(self, signal: Tensor) -> Tensor:
        if not self.two_sided:
            return self.stft(signal)
        real = self.stft(signal.real)
        imaginary = self.stft(signal.imag)
        negative = (real - 1j * imaginary).conj()[..., 1:].flip(-1)
        return torch.cat([negative, (real + 1j * imaginary)[..., :-1]], -1) / 2

    def inverse(self, spectra: Tensor) -> Tensor:
        """`synthesis_gain` times this is their share of the signal, from the first one's start."""
        if not self.two_sided:
            return self.stft.overlapped(spectra)
        half = self.stft.size // 2
        positive = torch.cat([spectra[..., half:], spectra[..., :1]], -1)
        mirrored = spectra[..., : half + 1].flip(-1).conj()
        real = positive + mirrored
        imaginary = (positive - mirrored) * -1j
        return torch.complex(self.stft.overlapped(real), self.stft.overlapped(imaginary))
