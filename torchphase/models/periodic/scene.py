"""The unknowns of several recordings, and the signals that they stand for."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchphase.dsp.delay import delayed
from torchphase.models.periodic.grid import Grid
from torchphase.models.periodic.synthesis import Tones, Wave

UNHEARD = 0.03
"""A channel with less than this of a part's largest gain (−30 dB) says nothing of its position."""


@dataclass(frozen=True, eq=False)
class Scene:
    """The fields of a `PeriodicFit`, with an axis of recordings.

    ``delay`` and ``gain`` are ``[parts, recordings, channels]``. A recording that has fewer parts
    than others has silent ones after its own.
    """

    grid: Grid
    tones: tuple[Tones, ...]
    delay: Tensor
    gain: Tensor
    reach: float

    def sources(self, waves: Sequence[Wave] | None = None) -> Tensor:
        """The sum of each part's notes (Eq. 4), ``[parts, recordings, samples]``.

        ``waves`` are the tones' own, if they are at hand.
        """
        signals = [gain.new_zeros(len(gain), self.grid.padded) for gain in self.gain]
        for index, tones in enumerate(self.tones):
            frames = tones.frames() if waves is None else tones.envelope() * waves[index].value
            tones.voice.add(signals[tones.voice.part], tones.voice.admitted(frames))
        return torch.stack(signals)[..., : self.grid.length]

    def images(self, sources: Tensor) -> Tensor:
        """What each sensor hears of them (Eq. 5), ``[parts, recordings, channels, samples]``."""
        if self.gain.shape[2] == 1:
            return self.gain[..., None] * sources[:, :, None]
        images = [
            self.grid.cropped(gain[..., None] * delayed(source[:, None], delay, reach=self.reach))
            for source, delay, gain in zip(sources, self.delay, self.gain, strict=True)
        ]
        return torch.stack(images)

    def heard(self) -> Tensor:
        """Which channels hold enough of a part to place it."""
        return self.gain.abs() > UNHEARD * self.gain.abs().amax(2, keepdim=True)

    def positions(self) -> tuple[Tensor, Tensor]:
        """Delays in samples and gains, relative to the first channel that hears each part."""
        heard = self.heard()
        first = heard.int().argmax(2, keepdim=True)
        delay = torch.where(heard, self.delay - self.delay.gather(2, first), 0.0)
        return delay, self.gain / torch.where(heard, self.gain, 1.0).gather(2, first)
