"""Notes laid out in voices, so that all notes that never meet are fitted in one batch."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchphase.dsp import midi_to_hz
from torchphase.score import Notes
from torchphase.score.factors import ABSENT
from torchphase.score.layout import Layout, spans

HIGHEST_PARTIAL = 0.48
"""In cycles per sample. The gap to the Nyquist frequency leaves room for the warp."""


@dataclass(frozen=True)
class Grid:
    """Knots every ``hop`` samples over ``length`` samples. A frame runs from one to the next."""

    sample_rate: float
    hop: int
    length: int

    @property
    def frames(self) -> int:
        return -(-self.length // self.hop)

    @property
    def period(self) -> float:
        """Seconds from knot to knot."""
        return self.hop / self.sample_rate

    @property
    def padded(self) -> int:
        """Samples of a signal in which the last knot starts a whole frame too."""
        return (self.frames + 1) * self.hop

    def pad(self, signal: Tensor) -> Tensor:
        return torch.nn.functional.pad(signal, (0, self.padded - self.length))

    def resampled(self, hop: int) -> "Grid":
        """The same knots, at the sample rate that puts ``hop`` samples between them."""
        return Grid(self.sample_rate * hop / self.hop, hop, -(-self.length * hop // self.hop))


class Voice(Layout):
    """Notes of one part that never sound together. Their knots are its slots.

    Attributes:
        index: ``[notes]``, their places among all notes, on the CPU.
        part: The part's index.
        frame: ``[knots]``, each knot's place on the grid.
        presence: ``[knots]``, that of the note, or None if no confidence is given.
        link: ``[knots]``, 1 where the next knot is of the same note, so that the frame sounds.
        inside: ``[knots]``, seconds from the nearer end of the written span, negative outside it.
        outside: ``[knots]``, seconds before the written onset or after the offset, else 0.
        cycles: ``[knots]``, periods of the written pitch in one frame, float64.
        number: ``[partials]``, 1, 2, ...
        in_band: ``[notes, partials]``, 1 for partials below the Nyquist frequency.
        ramp: ``[hop]``, the share of a frame that has passed at each of its samples.
        glide: ``[hop]``, the rising half of the Hann window that interpolates the amplitude.
    """

    def __init__(
        self, notes: Notes, index: Tensor, span: Tensor, grid: Grid, partials: int, like: Tensor
    ) -> None:
        """``span[notes, 2]`` holds the first and last knots; ``like`` gives type and device."""
        self.index, self.grid, self._notes, self._span = index, grid, notes, span
        own, (first, last), device = notes[index], span.T, like.device
        super().__init__(last - first + 1, grid.period, like)
        note, step = spans(last - first + 1)
        self.part, frame = int(own.part[0]), first[note] + step
        time, hertz = frame.double() * grid.period, midi_to_hz(own.pitch)
        self.frame = frame.to(device)
        self.presence = None if own.confidence is None else own.presence()[note].to(like)
        self.link = (frame < last[note]).to(like)
        outside = torch.maximum(own.onset[note] - time, time - own.offset[note])
        self.inside = (-outside).to(like)
        self.outside = outside.clamp(min=0).to(like)
        self.cycles = (hertz[note] * grid.period).to(device)
        self.number = torch.arange(1, partials + 1, dtype=like.dtype, device=device)
        top = (HIGHEST_PARTIAL * grid.sample_rate / hertz).to(like)
        self.in_band = (self.number <= top[:, None]).to(like)
        self.ramp = torch.arange(grid.hop, dtype=like.dtype, device=device) / grid.hop
        self.glide = torch.sin(self.ramp * (torch.pi / 2)).square()

    def on(self, grid: Grid) -> "Voice":
        """The same notes and knots at a lower sample rate, where their tables can be smaller."""
        lowest = float(midi_to_hz(self._notes.pitch[self.index].min()))
        partials = min(len(self.number), math.ceil(grid.sample_rate / lowest))
        return Voice(self._notes, self.index, self._span, grid, partials, self.link)

    def coarser(self, stride: int) -> "Voice":
        """The same notes on every ``stride``-th knot, reaching past both of their ends."""
        grid = Grid(self.grid.sample_rate, self.grid.hop * stride, self.grid.length)
        span = self._span // stride
        span[:, 1] += 1
        return Voice(self._notes, self.index, span, grid, len(self.number), self.link)

    def steps(self, values: Tensor) -> Tensor:
        """The change of ``[knots]`` over each frame; 0 at a note's last knot."""
        return (values.roll(-1) - values) * self.link

    def admitted(self, values: Tensor) -> Tensor:
        """``[knots, any]`` times the presence."""
        return values if self.presence is None else values * self.presence[:, None]

    def withheld(self, values: Tensor) -> Tensor | float:
        """The rest of them."""
        return 0.0 if self.presence is None else values * (1 - self.presence[:, None])

    def cut(self, signal: Tensor) -> Tensor:
        """The frames ``[knots, hop]`` of a signal of ``grid.padded`` samples."""
        return signal.view(-1, self.grid.hop).index_select(0, self.frame)

    def add(self, signal: Tensor, frames: Tensor) -> Tensor:
        """Add ``frames`` to such a signal in place. Past the recording's end it stays silent."""
        signal.view(-1, self.grid.hop).index_add_(0, self.frame, frames)
        signal[self.grid.length :] = 0
        return signal


def arrange(
    notes: Notes, grid: Grid, like: Tensor, *, partials: int, lead: float, release: float
) -> list[Voice]:
    """The fewest voices that hold the notes, part after part, without silent or absent notes."""
    first = ((notes.onset - lead) / grid.period).floor()
    last = ((notes.offset + release) / grid.period).ceil()
    span = torch.stack([first, last], 1).clamp(0, grid.frames).long()
    ends, parts, presence = span.tolist(), notes.part.tolist(), notes.presence().tolist()
    members: dict[int, list[list[int]]] = {}
    for note in notes.onset.argsort(stable=True).tolist():
        start, end = ends[note]
        if start < end and presence[note] > ABSENT:
            voices = members.setdefault(parts[note], [])
            free = next((voice for voice in voices if ends[voice[-1]][1] <= start), None)
            if free is None:
                voices.append([note])
            else:
                free.append(note)
    indices = [torch.tensor(v, device="cpu") for part in sorted(members) for v in members[part]]
    return [Voice(notes, index, span[index], grid, partials, like) for index in indices]
