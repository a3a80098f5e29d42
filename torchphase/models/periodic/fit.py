"""The unknowns of a recording, and the signals that they stand for."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchphase.dsp.delay import delayed
from torchphase.models.periodic.synthesis import Tones
from torchphase.models.periodic.voices import Grid
from torchphase.models.results import Fit
from torchphase.score import Notes

UNHEARD = 0.03
"""A channel with less than this of a part's largest gain (−30 dB) says nothing of its position."""


@dataclass(frozen=True, eq=False)
class PeriodicFit(Fit):
    """What `Periodic` finds, and what its ``forward`` takes.

    Attributes:
        notes: The notes, or those that stand for a list of frequencies.
        grid: The knots of all curves.
        tones: Signatures, amplitudes and warps, voice by voice. `note` picks out one note's.
        delay: τ in samples, ``[parts, channels]``: near 0 in the channel where the part is loudest.
        gain: β, ``[parts, channels]``. `positions` refers both to the first channel.
        reach: The bound on the delays, in samples.
        costs: The share of the audio's energy that is left, at the start and after each iteration.
    """

    notes: Notes
    grid: Grid
    tones: tuple[Tones, ...]
    delay: Tensor
    gain: Tensor
    reach: float

    def source(self, part: int) -> Tensor:
        """The sum of a part's notes (Eq. 4), ``[samples]``."""
        signal = self.gain.new_zeros(self.grid.padded)
        for tones in self.tones:
            if tones.voice.part == part:
                tones.voice.add(signal, tones.frames())
        return signal[: self.grid.length]

    def sources(self) -> Tensor:
        """All parts' sources, ``[parts, samples]``."""
        return torch.stack([self.source(part) for part in range(len(self.gain))])

    def images(self, sources: Tensor) -> Tensor:
        """The sources as each sensor hears them (Eq. 5), ``[parts, channels, samples]``."""
        if self.delay.shape[1] == 1:
            return self.gain[..., None] * sources[:, None]
        places = zip(sources, self.delay, self.gain, strict=True)
        return torch.stack(
            [gain[:, None] * delayed(one, delay, reach=self.reach) for one, delay, gain in places]
        )

    def heard(self) -> Tensor:
        """Which ``[parts, channels]`` hold enough of the part to place it."""
        return self.gain.abs() > UNHEARD * self.gain.abs().amax(1, keepdim=True)

    def positions(self) -> tuple[Tensor, Tensor]:
        """Delays in samples and gains, relative to the first channel that hears each part."""
        heard = self.heard()
        first = heard.int().argmax(1, keepdim=True)
        unit = torch.where(heard, self.gain, 1.0).gather(1, first)
        return torch.where(heard, self.delay - self.delay.gather(1, first), 0.0), self.gain / unit

    def note(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        """The times in seconds, RMS amplitudes and frequencies in Hz of one note's frames."""
        for tones in self.tones:
            if index in (members := tones.voice.index.tolist()):
                own = (tones.voice.note == members.index(index)) & (tones.voice.link > 0)
                time, amplitude, frequency = (curve[own] for curve in tones.curves())
                return time, amplitude, frequency
        empty = self.gain.new_zeros(0)
        return empty, empty, empty
