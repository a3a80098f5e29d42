"""Where the bases lie, which notes sound under each, and which partials are fitted there.

A knot is the centre of one Hann basis. A slot is one note at one knot.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.tuning import midi_to_hz
from torchphase.score import Notes
from torchphase.score.factors import ABSENT
from torchphase.score.layout import Layout

SHORTEST_BASIS, LONGEST_BASIS = 0.0116, 0.25
"""Seconds. The first is the thesis's 512 samples; the second still follows a quick passage."""

CROWDED = 0.9
"""The basis is long enough for this share of the time in which notes sound."""

MOST_ATOMS, MOST_COUPLINGS = 192, 2**24
"""Atoms at one knot, and pairs of them over all knots. The highest partials give way."""


class Grid(Layout):
    """The slots of a recording. An absent note has none.

    Attributes:
        sample_rate: In Hz.
        length: Samples of the recording.
        hop: Samples from knot to knot; knot 0 is on sample 0. A basis spans two hops.
        notes: The notes.
        knot: Each slot's knot.
        presence: ``[slots, 1]``, that of the note, or None if no confidence is given.
    """

    def __init__(
        self, audio: Tensor, sample_rate: int, hop: int, notes: Notes, first: Tensor, count: Tensor
    ) -> None:
        """Each note has ``count`` slots from the knot ``first``. Both are on the CPU."""
        super().__init__(count, hop / sample_rate, audio)
        self.sample_rate, self.length = sample_rate, audio.shape[-1]
        self.hop, self.notes = hop, notes
        self.knot = self.expand(first.to(audio.device)) + self.step
        weighed = notes.confidence is not None
        self.presence = self.expand(notes.presence().to(audio))[:, None] if weighed else None

    @classmethod
    def of(
        cls, audio: Tensor, sample_rate: int, hop: int, notes: Notes, lead: float, release: float
    ) -> "Grid":
        """Give each note its knots, and those within ``lead`` and ``release`` seconds of it."""
        length, rate = audio.shape[-1], sample_rate / hop
        knots = count_knots(length, hop)
        first = ((notes.onset - lead) * rate).ceil().clamp(0, knots).long()
        end = ((notes.offset + release) * rate).ceil().clamp(0, knots).long()
        end = end.masked_fill(notes.offset + release >= length / sample_rate, knots)
        count = (end - first) * (notes.presence() > ABSENT)
        return cls(audio, sample_rate, hop, notes, first, count)

    @property
    def knots(self) -> int:
        return count_knots(self.length, self.hop)

    @property
    def time(self) -> Tensor:
        """Each slot's centre in seconds, float64."""
        return self.knot.double() * self.period

    @property
    def continues(self) -> Tensor:
        """Whether the next slot belongs to the same note."""
        return self.note == pad(self.note, (0, 1), value=-1)[1:]


def count_knots(length: int, hop: int) -> int:
    """I of Eq. 4.3: enough bases to sum to 1 on every sample."""
    return math.ceil((length - 1) / hop) + 1


def tied_basis(notes: Notes, periods: float) -> float:
    """Seconds of a basis that spans ``periods`` times the summed periods of simultaneous notes.

    The partials' main lobes then fill a fixed share of the spectrum: all of it at 4 periods.
    """
    notes = notes[notes.presence() > ABSENT]
    if not len(notes):
        return SHORTEST_BASIS
    period = 1 / midi_to_hz(notes.pitch)
    time, order = torch.cat([notes.onset, notes.offset]).sort()
    summed, rank = torch.cat([period, -period])[order].cumsum(0)[:-1].sort()
    lasting = (time.diff()[rank] * (summed > period.min() / 2)).cumsum(0)
    crowded = float(summed[torch.searchsorted(lasting, CROWDED * lasting[-1])])
    return min(max(periods * crowded, SHORTEST_BASIS), LONGEST_BASIS)


@dataclass(frozen=True)
class Packing:
    """Moves values between ``[slots, partials]`` and ``[knots, atoms]``, for the exact solver.

    Attributes:
        source: ``[knots, atoms]``, flat indices into the first; one past its end for no atom.
        target: ``[slots, partials]``, flat indices into the second; likewise.
    """

    source: Tensor
    target: Tensor

    @classmethod
    def of(cls, grid: Grid, wanted: Tensor) -> "Packing":
        """Make room for the partials in the mask ``wanted[slots, partials]``."""
        partial, slot = wanted.T.nonzero().T
        knot, order = grid.knot[slot].sort(stable=True)
        place = torch.arange(len(knot), device=knot.device) - torch.searchsorted(knot, knot)
        limit = min(MOST_ATOMS, max(16, math.isqrt(MOST_COUPLINGS // grid.knots)))
        atoms, kept = min(limit, int(place.max()) + 1 if len(place) else 1), place < limit
        origin = (slot * wanted.shape[1] + partial)[order][kept]
        goal = (knot * atoms + place)[kept]
        source = knot.new_full((grid.knots * atoms,), wanted.numel()).index_put_((goal,), origin)
        target = knot.new_full((wanted.numel(),), len(source)).index_put_((origin,), goal)
        return cls(source.view(grid.knots, atoms), target.view(wanted.shape))

    @property
    def fitted(self) -> Tensor:
        """Which of ``[slots, partials]`` have an atom."""
        return self.target < self.source.numel()

    def pack(self, values: Tensor) -> Tensor:
        return _moved(values, self.source)

    def unpack(self, values: Tensor) -> Tensor:
        return _moved(values, self.target)


def _moved(values: Tensor, index: Tensor) -> Tensor:
    moved = pad(values.flatten(-2), (0, 1)).index_select(-1, index.flatten())
    return moved.reshape(*values.shape[:-2], *index.shape)
