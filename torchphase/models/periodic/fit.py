"""The unknowns of a recording, and the signals that they stand for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.dsp.delay import delayed
from torchphase.models.periodic.synthesis import Tones, Wave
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
        own = tuple(tones for tones in self.tones if tones.voice.part == part)
        return replace(self, tones=own).sources()[part]

    def sources(self, waves: Sequence[Wave] | None = None) -> Tensor:
        """All parts' sources, ``[parts, samples]``. ``waves`` are the tones' own, if at hand."""
        signals = [self.gain.new_zeros(self.grid.padded) for _ in self.gain]
        for index, tones in enumerate(self.tones):
            frames = tones.frames() if waves is None else tones.envelope() * waves[index].value
            tones.voice.add(signals[tones.voice.part], tones.voice.admitted(frames))
        return torch.stack(signals)[:, : self.grid.length]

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
