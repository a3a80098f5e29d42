"""The signal model S = A·F·θ of Triki and Slock, Eq. 4, for the notes of one voice."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.models.periodic.voices import Voice

OVERSAMPLING = 8
"""Table entries per cycle of the highest partial, at least. Linear interpolation then errs by
−25 dB there, and by 12 dB less with each octave below."""


class Wave(NamedTuple):
    """F·θ as ``[knots, hop]``, and its change per cycle of warp."""

    value: Tensor
    slope: Tensor


@dataclass(frozen=True)
class Tones:
    """The parameters of one voice's notes.

    Attributes:
        voice: The notes, and where their knots lie.
        signature: θ as the complex amplitudes of its partials, ``[notes, partials]``. One period
            is then defined at every phase, whether or not it lasts a whole number of samples.
        amplitude: A at the knots. A note that may be absent sounds at its presence times this.
        warp: φ at the knots: cycles gained on the written pitch, in float64.
        stepped: Whether A holds through each frame, as in Eq. 12, or glides, as in §5.
    """

    voice: Voice
    signature: Tensor
    amplitude: Tensor
    warp: Tensor
    stepped: bool = False

    def frames(self) -> Tensor:
        """Eq. 4 as ``[knots, hop]``."""
        interpolation = Interpolation(self.voice, self.warp)
        return self.envelope() * interpolation.look_up(interpolation.table(self.signature))

    def wave(self) -> Wave:
        return Interpolation(self.voice, self.warp).read(self.signature)

    def envelope(self) -> Tensor:
        """The diagonal of A: P·a of §5, as ``[knots, hop]``, or ``[knots, 1]`` if stepped."""
        link = self.voice.link[:, None]
        if self.stepped:
            return self.amplitude[:, None] * link
        ends = torch.stack([self.amplitude, self.amplitude.roll(-1)], 1)
        return (ends * link) @ self.voice.hann.weights

    def doubt(self, wave: Wave | None = None) -> Tensor | float:
        """The variance of the sound, ``[recordings, 1]``: Σ p·(1 − p)·energy at presence p."""
        if self.voice.presence is None:
            return 0.0
        frames = self.frames() if wave is None else self.envelope() * wave.value
        variance = (self.voice.admitted(frames) * self.voice.withheld(frames)).sum(1, keepdim=True)
        total = variance.new_zeros(len(self.voice.grid.lengths), 1)
        return total.index_add_(0, self.voice.recording, variance)

    def curves(self) -> tuple[Tensor, Tensor, Tensor]:
        """Seconds, amplitude and Hz in the middle of each frame, ``[knots]``."""
        voice = self.voice
        amplitude = self.amplitude + (0 if self.stepped else voice.steps(self.amplitude) / 2)
        amplitude = voice.admitted(amplitude[:, None])[:, 0]
        frequency = (voice.cycles + voice.steps(self.warp)) / voice.period
        return (voice.frame.double() + 0.5) * voice.period, amplitude, frequency


class Interpolation:
    """F of Eq. 4, as a gather from a table that holds one period of each note."""

    def __init__(self, voice: Voice, warp: Tensor) -> None:
        self.voice = voice
        self.partials = len(voice.number)
        self.size = 1 << (OVERSAMPLING * self.partials - 1).bit_length()
        # Whole cycles go in float64, so that a long note keeps its precision in float32.
        start = (warp.addcmul(voice.frame, voice.cycles).remainder(1) * self.size).to(voice.link)
        speed = ((voice.cycles + voice.steps(warp)) * self.size).to(voice.link)
        place = (speed[:, None] * voice.straight.rising).add_(start[:, None])
        entry = place.long().bitwise_and_(self.size - 1)
        self.index = entry.add_(voice.note[:, None], alpha=self.size).flatten()
        self.fraction = place.frac()

    def table(self, signature: Tensor) -> Tensor:
        """One period of each note, ``[notes, size]``."""
        spectrum = pad(signature / 2, (1, self.size // 2 - self.partials))
        return torch.fft.irfft(spectrum, norm="forward")

    def partials_of(self, table: Tensor) -> Tensor:
        """The transpose of `table`, for the partials in band."""
        return torch.fft.rfft(table)[:, 1 : self.partials + 1] * self.voice.in_band

    def read(self, signature: Tensor) -> Wave:
        """The slope is interpolated too. That of the chords would make the fit jump."""
        table = self.table(signature)
        slopes = (table.roll(-1, 1) - table.roll(1, 1)) * (self.size / 2)
        return Wave(self.look_up(table), self.look_up(slopes))

    def look_up(self, table: Tensor) -> Tensor:
        """From ``[notes, size]`` to ``[knots, hop]``."""
        below, rise = (
            entries.flatten().index_select(0, self.index).view_as(self.fraction)
            for entries in (table, table.roll(-1, 1) - table)
        )
        return below.addcmul_(rise, self.fraction)

    def collect(self, frames: Tensor) -> Tensor:
        """Sum ``[knots, hop]`` into the table entry below each sample."""
        table = frames.new_zeros(len(self.voice.index) * self.size)
        return table.scatter_add_(0, self.index, frames.flatten()).view(-1, self.size)
