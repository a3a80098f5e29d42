"""One note as a band around each harmonic, so that its pitch, length and timbre can each change."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.phasors import phasor, power
from torchphase.dsp.stft import fast_size

OVERSAMPLING = 8
"""Samples of a band in a period of the fundamental, which leaves room for a wide vibrato."""


def interpolated(values: Tensor, place: Tensor) -> Tensor:
    """``values[..., n]`` at fractional places, and held beyond its ends."""
    place = place.clamp(0, values.shape[-1] - 1)
    below = place.floor().long()
    above = (below + 1).clamp(max=values.shape[-1] - 1)
    first, second = values.index_select(-1, below), values.index_select(-1, above)
    return first + (second - first) * (place - below).to(values)


@dataclass(frozen=True)
class HarmonicBands:
    """x(t) = Re Σ_p z_p(t)·exp(jpΘ(t)). The bands tile the spectrum, so they hold its noise too.

    Attributes:
        envelopes: z_p, ``[channels, partials, steps]``, evenly over the note's samples.
        cycles: Θ/2π at those steps, in float64.
        length: The note's samples.
    """

    envelopes: Tensor
    cycles: Tensor
    length: int

    @classmethod
    def of(cls, audio: Tensor, frequency: Tensor) -> "HarmonicBands":
        """From ``[channels, samples]``, and the fundamental in cycles a sample over them."""
        length = audio.shape[-1]
        spacing = max(float(frequency.median()) * audio.shape[-1], 1.0)
        spectrum = torch.fft.rfft(audio, norm="forward")
        steps = _steps(spacing)
        count = max(1, round(length / 2 / spacing))
        number, centre, bins = _grid(count, spacing, steps, audio)
        distance = bins / spacing - number[:, None]
        distance[0], distance[-1] = distance[0].clamp(min=0), distance[-1].clamp(max=0)
        weight = (2 - 3 * distance.abs()).clamp(0, 1) * (bins >= 0) * (bins < spectrum.shape[-1])
        bands = spectrum[:, bins.clamp(0, spectrum.shape[-1] - 1)] * weight.to(audio)
        place = torch.linspace(0, len(frequency) - 1, steps, device=audio.device)
        cycles = interpolated(frequency.double(), place).cumsum(0) * (length / steps)
        turn = _turn(number, centre, cycles, bands)
        return cls(torch.fft.ifft(bands, norm="forward") * turn.conj(), cycles, length)

    def amplitudes(self) -> Tensor:
        """``[partials]``: the RMS of each band."""
        return power(self.envelopes).mean((0, 2)).sqrt()

    def transposed(self, semitones: float) -> "HarmonicBands":
        return replace(self, cycles=self.cycles * 2 ** (semitones / 12))

    def stretched(self, length: int) -> "HarmonicBands":
        """To so many samples, at the same pitch."""
        return replace(self, cycles=self.cycles * (length / self.length), length=length)

    def filtered(self, gains: Tensor) -> "HarmonicBands":
        """Each partial times its entry of ``gains``."""
        return replace(self, envelopes=self.envelopes * gains[:, None])

    def audio(self) -> Tensor:
        """``[channels, samples]``. What would pass the Nyquist frequency is left out."""
        spacing = float(self.cycles.diff().median())
        channels, count, own = self.envelopes.shape
        steps = max(_steps(spacing * own), own)
        like = self.envelopes.real
        place = torch.arange(steps, dtype=torch.float64, device=like.device) * (own / steps)
        number, centre, bins = _grid(count, spacing * own, steps, like)
        turn = _turn(number, centre, interpolated(self.cycles, place), self.envelopes)
        bands = torch.fft.fft(interpolated(self.envelopes, place) * turn, norm="forward")
        top = self.length // 2 + 1
        index = bins.where((bins >= 0) & (bins < top), top).flatten()
        spectrum = pad(bands.new_zeros(channels, top), (0, 1)).index_add(1, index, bands.flatten(1))
        return torch.fft.irfft(spectrum[:, :top], self.length, norm="forward")


def _steps(spacing: float) -> int:
    return fast_size(OVERSAMPLING * math.ceil(spacing))


def _grid(count: int, spacing: float, steps: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The partials' numbers, the bin nearest to each, and the ``[partials, steps]`` bins around."""
    number = torch.arange(1, count + 1, dtype=torch.float64, device=like.device)
    centre = (number * spacing).round().long()
    offset = (torch.arange(steps, device=like.device) + steps // 2) % steps - steps // 2
    return number, centre, centre[:, None] + offset


def _turn(number: Tensor, centre: Tensor, cycles: Tensor, like: Tensor) -> Tensor:
    """exp(jpΘ) over the carrier of each band's central bin."""
    time = torch.arange(len(cycles), dtype=cycles.dtype, device=cycles.device) / len(cycles)
    turns = number[:, None] * cycles - centre[:, None] * time
    return phasor((2 * math.pi * turns.frac()).to(like.real))
