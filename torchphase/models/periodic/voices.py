"""Notes laid out in voices, so that a melody of every recording is fitted in one batch."""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.dsp import midi_to_hz
from torchphase.models.periodic.equations import Basis
from torchphase.models.periodic.grid import Grid
from torchphase.score import Notes
from torchphase.score.factors import ABSENT
from torchphase.score.layout import Layout, spans

HIGHEST_PARTIAL = 0.48
"""In cycles per sample. The gap to the Nyquist frequency leaves room for the warp."""

LEGATO = 0.05
"""Seconds by which the written notes of one voice may overlap."""


@dataclass(frozen=True)
class Score:
    """The notes of all recordings, one after another, on the CPU.

    Attributes:
        notes: Their parts are numbered as in their own recordings, and have no names.
        recording: ``[notes]``, whose each note is.
        span: ``[notes, 2]``, its first and last knots.
    """

    notes: Notes
    recording: Tensor
    span: Tensor

    @classmethod
    def of(cls, batch: Sequence[Notes], grid: Grid, lead: float, release: float) -> "Score":
        names = ["onset", "offset", "pitch", "part"]
        names += ["confidence"] * any(own.confidence is not None for own in batch)
        columns = {name: torch.cat([own.column(name) for own in batch]) for name in names}
        notes = Notes(**columns, parts=())
        recording, _ = spans(torch.tensor([len(own) for own in batch], device="cpu"))
        frames = -(-torch.tensor(grid.lengths, device="cpu") // grid.hop)
        first = ((notes.onset - lead) / grid.period).floor()
        last = ((notes.offset + release) / grid.period).ceil()
        span = torch.stack([first, last], 1).clamp(min=0).minimum(frames[recording, None])
        return cls(notes, recording, span.long())


class Knots(Layout):
    """Some notes of a score. The knots of their curves are the slots.

    Attributes:
        index: ``[notes]``, their places in the score, on the CPU.
        recording: ``[knots]``, whose each knot is.
        frame: ``[knots]``, its place on the grid.
        presence: ``[knots]``, that of the note, or None if no confidence is given.
        link: ``[knots]``, 1 where the next knot is of the same note, so that the frame sounds.
        inside: ``[knots]``, seconds from the nearer end of the written span, negative outside it.
        outside: ``[knots]``, seconds before the written onset or after the offset, else 0.
        cycles: ``[knots]``, periods of the written pitch in one frame, float64.
        number: ``[partials]``, 1, 2, ...
        in_band: ``[notes, partials]``, 1 for partials below the Nyquist frequency.
    """

    def __init__(
        self, score: Score, index: Tensor, grid: Grid, partials: int, like: Tensor
    ) -> None:
        """``like`` gives the type and the device."""
        own = score.notes[index]
        first, last = score.span[index].T
        super().__init__(last - first + 1, grid.period, like)

        def at_knots(values: Tensor) -> Tensor:
            return self.expand(values.to(like.device))

        self.score = score
        self.index = index
        self.grid = grid
        self.recording = at_knots(score.recording[index])
        self.frame = at_knots(first) + self.step
        self.presence = None if own.confidence is None else at_knots(own.presence()).to(like)
        self.link = (self.frame < at_knots(last)).to(like)
        time = self.frame.double() * grid.period
        inside = torch.minimum(time - at_knots(own.onset), at_knots(own.offset) - time)
        self.inside = inside.to(like)
        self.outside = (-self.inside).clamp(min=0)
        self._hertz = midi_to_hz(own.pitch).to(like.device)
        self.cycles = self.expand(self._hertz * grid.period)
        self.number = torch.arange(1, partials + 1, dtype=like.dtype, device=like.device)
        self.in_band = self._in_band()

    def _in_band(self) -> Tensor:
        top = HIGHEST_PARTIAL * self.grid.sample_rate
        return (self._hertz[:, None] * self.number <= top).to(self.number)

    def coarser(self, stride: int) -> "Knots":
        """The same notes on every ``stride``-th knot, reaching past both of their ends."""
        span = self.score.span // stride
        span[:, 1] += 1
        grid = replace(self.grid, hop=self.grid.hop * stride)
        return Knots(replace(self.score, span=span), self.index, grid, len(self.number), self.link)

    def steps(self, values: Tensor) -> Tensor:
        """The change of ``[knots]`` over each frame; 0 at a note's last knot."""
        return (values.roll(-1) - values) * self.link

    def note_mean(self, values: Tensor) -> Tensor:
        """The mean of ``[knots]`` over each note, at each of its knots."""
        return self.expand(self.total(values) / self.count)

    def admitted(self, values: Tensor) -> Tensor:
        """``[knots, any]`` times the presence."""
        return values if self.presence is None else values * self.presence[:, None]

    def withheld(self, values: Tensor) -> Tensor | float:
        """The rest of them."""
        return 0.0 if self.presence is None else values * (1 - self.presence[:, None])


class Voice(Knots):
    """A melody of one part from each recording. Its notes are refitted together.

    They meet only where one's release or lead reaches into another, and there the penalty on the
    amplitude outside the written span keeps both from taking the same sound.

    Attributes:
        part: The part's index.
        straight: How the warp goes from knot to knot.
        hann: How the amplitude does: by the halves of a Hann window.
    """

    def __init__(
        self, score: Score, index: Tensor, part: int, grid: Grid, partials: int, like: Tensor
    ) -> None:
        super().__init__(score, index, grid, partials, like)
        self.part = part
        self._row = self.recording * (grid.frames + 1) + self.frame
        self.straight, self.hann = self._bases()

    def _bases(self) -> tuple[Basis, Basis]:
        ramp = torch.arange(self.grid.hop, dtype=self.link.dtype, device=self.link.device)
        ramp = ramp / self.grid.hop
        return Basis(ramp, 2), Basis(torch.sin(ramp * (torch.pi / 2)).square(), 1)

    def on(self, grid: Grid) -> "Voice":
        """The same notes and knots at another sample rate."""
        voice = copy(self)
        voice.grid = grid
        voice.in_band = voice._in_band()
        voice.straight, voice.hann = voice._bases()
        return voice

    def cut(self, signal: Tensor) -> Tensor:
        """The frames ``[knots, hop]`` of ``signal[recordings, grid.padded]``."""
        return signal.view(-1, self.grid.hop).index_select(0, self._row)

    def add(self, signal: Tensor, frames: Tensor) -> None:
        """Add ``frames`` to such a signal in place. Past a recording's end it stays silent."""
        signal.view(-1, self.grid.hop).index_add_(0, self._row, frames)
        signal.masked_fill_(self.grid.beyond, 0)


def arrange(score: Score, grid: Grid, partials: int, like: Tensor) -> list[Voice]:
    """The voices of part after part. The n-th of a part holds its n-th melody in each recording."""
    members: dict[tuple[int, int], list[int]] = defaultdict(list)
    for (_, part), melodies in sorted(_melodies(score).items()):
        for rank, melody in enumerate(melodies):
            members[part, rank] += melody
    return [
        Voice(score, torch.tensor(index, device="cpu"), part, grid, partials, like)
        for (part, _), index in sorted(members.items())
    ]


def _melodies(score: Score) -> dict[tuple[int, int], list[list[int]]]:
    """The notes that sound, in the fewest melodies of each recording and part."""
    notes = score.notes
    onset, offset = notes.onset.tolist(), notes.offset.tolist()
    first, last = score.span.T.tolist()
    presence = notes.presence().tolist()
    players = list(zip(score.recording.tolist(), notes.part.tolist(), strict=True))

    melodies: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    for note in notes.onset.argsort(stable=True).tolist():
        if first[note] < last[note] and presence[note] > ABSENT:
            own = melodies[players[note]]
            free = (each for each in own if offset[each[-1]] - LEGATO <= onset[note])
            if melody := next(free, None):
                melody.append(note)
            else:
                own.append([note])
    return melodies
