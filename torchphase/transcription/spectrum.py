"""The spectrum as peaks that stand above the noise, on an axis that suits harmonic templates."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchphase.dsp.phasors import magnitude
from torchphase.dsp.stft import Stft
from torchphase.dsp.waveform import downmix, peak_level

WINDOW, HOP = 0.1, 0.02
"""Seconds. The window resolves the partials of the lowest pitch."""

BAND = (25.0, 5500.0)
"""Hz. Higher partials are weak, and smeared by the least vibrato."""

AXIS_CENTS, AXIS_KNEE = 15.0, 300.0
"""The axis is logarithmic in steps of 15 cents, and turns linear below 300 Hz, where a peak's
frequency is uncertain by a fixed number of Hz."""

COMPRESSION = 0.5
"""Magnitudes are raised to this power, so that how many partials sound counts for more than
how loud one of them is."""

FLOOR_BINS, FLOOR_RANK = 32, 10
"""The noise floor is the 10th smallest of 32 neighbouring bins: a gap between partials."""

FLOOR_MARGIN = 3.0
"""A peak counts by what it has above this many times the floor. 4 % of noise bins get there."""


@dataclass(frozen=True)
class Spectrum:
    """One channel's band, at a peak level of 1.

    Attributes:
        stft: The transform.
        values: ``[frames, bins]``, complex.
        magnitude: Their absolute values.
        floor: The magnitude between the partials, ``[frames, bins]``.
    """

    stft: Stft
    values: Tensor
    magnitude: Tensor
    floor: Tensor

    @classmethod
    def of(cls, audio: Tensor, sample_rate: int) -> "Spectrum":
        """Analyse ``[channels, samples]``."""
        mono = downmix(audio.detach())
        mono = mono / peak_level(mono)
        stft = Stft.from_seconds(sample_rate, window=WINDOW, hop=HOP)
        values = stft(mono - mono.mean())[:, : round(BAND[1] / stft.bin_width)].contiguous()
        level = magnitude(values)
        return cls(stft, values, level, _noise_floor(level))

    @property
    def top(self) -> float:
        """The highest frequency in Hz at which a peak can lie."""
        return (self.values.shape[1] - 2) * self.stft.bin_width

    def peaks(self) -> Tensor:
        """The compressed heights of the peaks, ``[frames, cells]``, placed by `axis_position`."""
        left, centre, right = (
            self.magnitude[:, i : self.values.shape[1] - 2 + i] for i in range(3)
        )
        height = (centre - FLOOR_MARGIN * self.floor[:, 1:-1]).clamp_(min=0).pow_(COMPRESSION)
        height *= (centre > left) & (centre >= right)
        bins = torch.arange(1, centre.shape[1] + 1, device=centre.device)
        position = axis_position(peak_offset(left, centre, right).add_(bins) * self.stft.bin_width)
        cell = position.clamp_(min=0).long()
        upper = position.frac_().mul_(height)
        cells = height.new_zeros(len(height), AXIS_CELLS)
        return cells.scatter_add_(1, cell, height - upper).scatter_add_(1, cell + 1, upper)


def peak_offset(left: Tensor, centre: Tensor, right: Tensor) -> Tensor:
    """Bins from ``centre`` to a steady sinusoid, from three magnitudes. Exact for a Hann window."""
    return (2 * (right - left) / (left + 2 * centre + right)).clamp_(-0.5, 0.5)


def axis_position(frequency: Tensor) -> Tensor:
    """The fractional cell of a frequency in Hz."""
    return ((frequency + AXIS_KNEE) / (BAND[0] + AXIS_KNEE)).log2_().mul_(1200 / AXIS_CENTS)


AXIS_CELLS = int(axis_position(torch.tensor(BAND[1], device="cpu"))) + 2


def _noise_floor(level: Tensor) -> Tensor:
    step = FLOOR_BINS // 2
    blocks = level.unfold(1, FLOOR_BINS, step).kthvalue(FLOOR_RANK).values
    blocks = pad(blocks[None], (1, 3), mode="replicate")
    smooth = interpolate(blocks, scale_factor=step, mode="linear")[0]
    return smooth[:, step // 2 : step // 2 + level.shape[1]]
