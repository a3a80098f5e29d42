"""The short-time Fourier transform with its phase referred to the centre of each frame."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.linear import linear
from torchphase.errors import InputError

HANN_ENERGY = 1.5
"""Sum over bins of the squared Hann spectrum, for a peak of 1."""

CPU_TILE, GPU_TILE, FEWEST_FRAMES = 2**20, 2**25, 12
"""Samples of frames that exist at once: what stays in a CPU's cache, and what bounds GPU memory."""

_FAST_SIZES = sorted(2**a * 3**b * 5**c for a in range(2, 23) for b in range(5) for c in range(4))


def fast_size(least: int) -> int:
    """The smallest length from ``least`` on whose FFT is fast."""
    return _FAST_SIZES[bisect_left(_FAST_SIZES, least)]


def nearest_fast_size(samples: float) -> int:
    return min(_FAST_SIZES, key=lambda size: abs(size - samples))


def hann_spectrum(offset: Tensor) -> Tensor:
    """H(Ω) of Kirchhoff et al. (2014), Eq. 4, for a centred Hann window: real, 1 at its peak.

    ``offset`` is the distance from the partial in bins, of any shape. The main lobe ends at ±2.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import hann_spectrum
        >>> hann_spectrum(torch.tensor([0.0, 0.5, 1.0]))
        tensor([1.0000, 0.8488, 0.5000])
    """
    return torch.sinc(offset) + (torch.sinc(offset - 1) + torch.sinc(offset + 1)) / 2


@dataclass(frozen=True)
class Stft:
    """Eq. 3 of Kirchhoff et al. (2014) with a Hann window, and its inverse.

    Spectrograms are ``[..., frames, bins]``. Frame n is centred on sample ``n * hop``, and
    a·cos(ωt + φ) appears as a·H·exp(j(ωt + φ)) there, whatever the window's size.

    Attributes:
        sample_rate: In Hz.
        size: Samples in the window, an even number.
        hop: Samples from frame to frame, at most half of that.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import Stft
        >>> tone = torch.cos(2 * torch.pi * 440 * torch.arange(8000) / 8000)
        >>> stft = Stft.from_seconds(8000, window=0.05, hop=0.01)
        >>> spectrogram = stft(tone)
        >>> spectrogram.shape, stft.bin_width * int(spectrogram[50].abs().argmax())
        (torch.Size([101, 201]), 440.0)
        >>> torch.allclose(stft.inverse(spectrogram, 8000), tone, atol=1e-5)
        True
    """

    sample_rate: float
    size: int
    hop: int

    def __post_init__(self) -> None:
        if self.size % 2 or not 0 < self.hop <= self.size // 2:
            raise InputError(
                "the window must have an even length of at least two hops, "
                f"not {self.size} samples at a hop of {self.hop}"
            )

    @classmethod
    def from_seconds(cls, sample_rate: float, *, window: float, hop: float) -> "Stft":
        """From a window and hop in seconds, at the nearest size with a fast FFT."""
        size = nearest_fast_size(window * sample_rate)
        return cls(sample_rate, size, max(1, round(size * hop / window)))

    @property
    def bins(self) -> int:
        """How many there are, from 0 Hz to the Nyquist frequency."""
        return self.size // 2 + 1

    @property
    def bin_width(self) -> float:
        """Hz from one bin to the next."""
        return self.sample_rate / self.size

    @property
    def frame_period(self) -> float:
        """Seconds from one frame to the next."""
        return self.hop / self.sample_rate

    def frames(self, length: int) -> int:
        """The number of frames for ``length`` samples."""
        return math.ceil(length / self.hop) + 1

    def live(self, lengths: Tensor, frames: int) -> Tensor:
        """``[..., frames]``: True for the frames that signals of ``lengths[...]`` have alone."""
        start = (torch.arange(frames, device=lengths.device) - 1) * self.hop
        return start < lengths[..., None]

    def __call__(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        """From ``[..., samples]`` to complex ``[..., frames, bins]``.

        ``lengths`` are the samples of signals that were padded with zeros, as in `inverse`.
        """
        length = audio.shape[-1]
        half = self.size // 2
        padded = pad(audio, (half, (self.frames(length) - 1) * self.hop + half - length))
        frames = padded.unfold(-1, self.size, self.hop)
        window = self._window(audio) * (4 / self.size)
        sign = self._centring(audio)
        step = self._tile(frames)
        if audio.requires_grad or step >= frames.shape[-2]:
            spectrogram = torch.fft.rfft(frames * window).mul_(sign)
        else:
            shape = *frames.shape[:-1], self.bins
            spectrogram = audio.new_empty(shape, dtype=audio.dtype.to_complex())
            tiles = frames.split(step, -2), spectrogram.split(step, -2)
            for some, result in zip(*tiles, strict=True):
                torch.mul(torch.fft.rfft(some * window), sign, out=result)
        if lengths is None:
            return spectrogram
        return spectrogram.mul_(self.live(lengths, frames.shape[-2])[..., None])

    def inverse(self, spectrogram: Tensor, length: int, lengths: Tensor | None = None) -> Tensor:
        """The ``[..., length]`` samples whose transform is nearest. Missing top bins count as 0.

        With ``lengths``, which broadcast against the leading axes, each signal is what its own
        frames alone would give, and zero after its end.
        """
        return self.inverse_of(lambda tile: tile, [spectrogram], length, lengths)

    def inverse_of(
        self,
        combine: Callable[..., Tensor],
        operands: Sequence[Tensor],
        length: int,
        lengths: Tensor | None = None,
        gain: Tensor | float = 1.0,
    ) -> Tensor:
        """``gain`` times the inverse of ``combine(*operands)``, which never exists whole.

        Each operand is ``[..., frames, any]``. The first has the leading axes of the result.
        """
        window = self._window(operands[0].real)
        count = operands[0].shape[-2]
        live = (
            window.new_ones(count, 1) if lengths is None else self.live(lengths, count)[..., None]
        )
        norm = self._overlap_add(window.square(), live.expand(*live.shape[:-1], self.size))
        own = slice(self.size // 2, self.size // 2 + length)
        scale = (gain * (self.size / 4)) / norm[..., own]
        if lengths is not None:
            scale = scale.where(torch.arange(length, device=scale.device) < lengths[..., None], 0)
        shape = *operands[0].shape[:-2], length
        pieces = self._overlapped_tiles(combine, operands, live, lengths is not None, own)
        if torch.is_grad_enabled() and any(each.requires_grad for each in operands):
            return torch.cat(list(pieces), -1).mul_(scale)
        audio = window.new_empty(shape)  # filled in place, it needs half the memory
        start = 0
        for piece in pieces:
            audio[..., start : start + piece.shape[-1]] = piece
            start += piece.shape[-1]
        return audio.mul_(scale)

    def _overlapped_tiles(
        self,
        combine: Callable[..., Tensor],
        operands: Sequence[Tensor],
        live: Tensor,
        ragged: bool,
        own: slice,
    ) -> Iterator[Tensor]:
        """The samples ``own`` of `overlapped`, in consecutive pieces."""
        tail = None
        start = 0
        tiles = (each.split(self._tile(operands[0]), -2) for each in (*operands, live))
        for *some, counted in zip(*tiles, strict=True):
            total = self.overlapped(combine(*some) * counted if ragged else combine(*some))
            if tail is not None:
                total[..., : self.size] += tail
            head, tail = total.tensor_split([counted.shape[-2] * self.hop], -1)
            yield head[..., max(own.start - start, 0) : max(own.stop - start, 0)]
            start += head.shape[-1]
        assert tail is not None
        yield tail[..., max(own.start - start, 0) : max(own.stop - start, 0)]

    def _tile(self, like: Tensor) -> int:
        """How many frames of ``like[..., frames, any]`` to transform at once."""
        samples = CPU_TILE if like.is_cpu else GPU_TILE
        return max(FEWEST_FRAMES, samples // max(1, like.shape[:-2].numel() * self.size))

    def overlapped(self, spectrogram: Tensor) -> Tensor:
        """The windowed frames added up, from the first one's start, before any normalisation."""
        frames = torch.fft.irfft(spectrogram, self.size)
        window = self._window(frames)
        return linear(partial(self._overlap_add, window), partial(self._cut, window), frames)

    def _overlap_add(self, window: Tensor, frames: Tensor) -> Tensor:
        """Frames start at their centre, so their second half comes first in time."""
        count = frames.shape[-2]
        half = self.size // 2
        total = window.new_zeros(*frames.shape[:-2], count * self.hop + self.size)
        for start in (*range(0, half, self.hop), *range(half, self.size, self.hop)):
            width = min(self.hop, half - start % half)
            source = (start + half) % self.size
            rows = total[..., start : start + count * self.hop].unflatten(-1, (count, self.hop))
            rows[..., :width].addcmul_(
                frames[..., source : source + width], window[start : start + width]
            )
        return total

    def _cut(self, window: Tensor, total: Tensor) -> Tensor:
        """The adjoint of that."""
        frames = total[..., : -self.hop].unfold(-1, self.size, self.hop)
        return (frames * window).roll(self.size // 2, -1)

    def _window(self, like: Tensor) -> Tensor:
        return torch.hann_window(self.size, dtype=like.dtype, device=like.device)

    def _centring(self, like: Tensor) -> Tensor:
        return 1 - 2 * (torch.arange(self.bins, dtype=like.dtype, device=like.device) % 2)


def centred_spectrogram(stft: Stft, audio: Tensor) -> Tensor:
    """The transform without the audio's offset, whose main lobe is the first two bins.

    The mean goes first, or the step at either end would spread to all bins.
    """
    spectrogram = stft(audio - audio.mean(-1, keepdim=True))
    spectrogram[..., :2] = 0
    return spectrogram
