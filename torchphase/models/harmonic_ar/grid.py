"""Where the bases lie, which notes sound under each, and which partials are fitted there.

A knot is the centre of one Hann basis. A slot is one note at one knot.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.tuning import midi_to_hz
from torchphase.models.harmonic_ar.tiles import Tiles
from torchphase.score import Notes
from torchphase.score.factors import ABSENT, without_absent
from torchphase.score.layout import Layout

SHORTEST_BASIS, LONGEST_BASIS = 0.0116, 0.25
"""Seconds. The first is the thesis's 512 samples; the second still follows a quick passage."""

CROWDED = 0.9
"""The basis is long enough for this share of the time in which notes sound."""

MOST_ATOMS, MOST_COUPLINGS = 192, 2**24
"""Atoms at one knot, and pairs of them over all knots. The highest partials give way."""


class Sizes(NamedTuple):
    """Samples, hop, knots and slots, each as ``[recordings]``."""

    length: Tensor
    hop: Tensor
    knots: Tensor
    slots: Tensor


class Grid(Layout):
    """The slots of the recordings of a pass, one after another. An absent note has none.

    Args:
        recordings: Each is ``[channels, samples]``.
        sample_rate: In Hz.
        hops: Samples from knot to knot in each; knot 0 is on sample 0. A basis spans two hops.
        batch: The notes of each.
        margins: For each, the seconds before and after a note whose knots it gets too.

    Attributes:
        lengths: Samples of each recording.
        knot_counts: Knots of each recording.
        slot_counts: Slots of each recording.
        length: Samples of the longest recording.
        hop: The longest hop.
        knots: Those of all recordings together.
        notes: The first recording's.
        pitch: ``[notes]``, as written.
        recording: ``[slots]``, its index.
        part: ``[slots]``, the index among that recording's parts.
        knot: ``[slots]``, counted from that recording's start.
        row: ``[slots]``, the knot counted through all recordings.
        slot_hop: ``[slots, 1]``, the hop of that recording, as a float.
        tiles: The bases, and the form in which signals are kept.
        sizes: The recordings' numbers, on the device.
        presence: ``[slots, 1]``, that of the note, or None if no confidence is given.
    """

    def __init__(
        self,
        recordings: Sequence[Tensor],
        sample_rate: int,
        hops: list[int],
        batch: Sequence[Notes],
        margins: Sequence[tuple[float, float]],
    ) -> None:
        like = recordings[0]
        self.sample_rate = sample_rate
        self.hops = hops
        self.batch = batch
        self.lengths = [audio.shape[-1] for audio in recordings]
        self.knot_counts = list(map(count_knots, self.lengths, hops))
        self.length = max(self.lengths)
        self.hop = max(hops)
        self.knots = sum(self.knot_counts)
        self.notes = batch[0]

        notes = Notes.concatenated(batch)
        numbers = [index for index, own in enumerate(batch) for _ in range(len(own))]
        owner = notes.part.new_tensor(numbers)
        sizes = owner.new_tensor([self.lengths, hops, self.knot_counts])
        length, hop, knots = sizes[:, owner].double()
        lead, release = notes.onset.new_tensor(margins)[owner].T
        first = ((notes.onset - lead) * (sample_rate / hop)).ceil().clamp(min=0).minimum(knots)
        end = ((notes.offset + release) * (sample_rate / hop)).ceil().clamp(min=0).minimum(knots)
        end = end.where(notes.offset + release < length / sample_rate, knots)
        presence = notes.presence()
        count = (end - first).long() * (presence > ABSENT)
        super().__init__(count, self.hop / sample_rate, like)

        slot_counts = owner.new_zeros(len(batch)).index_add_(0, owner, count)
        self.slot_counts: list[int] = slot_counts.tolist()
        self.pitch = notes.pitch
        part = torch.cat([own.part for own in batch])
        of_notes = torch.stack([owner, part, first.long()]).to(like.device)
        self.recording, self.part, first_knot = of_notes[:, self.note]
        self.knot = first_knot + self.step
        self.sizes = Sizes._make(torch.cat([sizes, slot_counts[None]]).to(like.device))
        self.row = self.knot + (self.sizes.knots.cumsum(0) - self.sizes.knots)[self.recording]
        self.slot_hop = self.at_slots(self.sizes.hop).to(like)
        self.tiles = Tiles(self.lengths, hops, self.knot_counts, self.slot_counts, self.row, like)
        weighed = notes.confidence is not None
        self.presence = self.expand(presence.to(like))[:, None] if weighed else None

    def at_slots(self, values: Tensor) -> Tensor:
        """``[slots, 1]``, from a value for each recording."""
        return values.reshape(-1, 1).index_select(0, self.recording)

    def by_recording(self, values: Tensor) -> Tensor:
        """Sum ``[slots]`` over each recording."""
        return values.new_zeros(len(self.hops)).index_add_(0, self.recording, values)

    @property
    def time(self) -> Tensor:
        """Each slot's centre in seconds, float64."""
        return self.knot * (self.slot_hop[:, 0].double() / self.sample_rate)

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
    notes = without_absent(notes)
    if not len(notes):
        return SHORTEST_BASIS
    # NumPy, because the notes are on the host and each recording asks this by itself.
    columns = notes.onset, notes.offset, midi_to_hz(notes.pitch)
    onset, offset, frequency = (column.numpy(force=True) for column in columns)
    period = 1 / frequency
    time = np.concatenate([onset, offset])
    order = time.argsort(kind="stable")
    summed = np.concatenate([period, -period])[order].cumsum()[:-1]
    lasting = np.diff(time[order]) * (summed > period.min() / 2)
    rank = summed.argsort()
    so_far = lasting[rank].cumsum()
    crowded = float(summed[rank[so_far.searchsorted(CROWDED * so_far[-1])]])
    return min(max(periods * crowded, SHORTEST_BASIS), LONGEST_BASIS)


@dataclass(frozen=True)
class Packing:
    """Moves values between ``[slots, partials]`` and ``[knots, atoms]``, for the exact solver.

    Attributes:
        source: ``[knots, atoms]``, flat indices into the first; one past its end for no atom.
        target: ``[slots, partials]``, flat indices into the second; likewise.
        atoms: For each recording, the most that it has at one knot.
    """

    source: Tensor
    target: Tensor
    atoms: list[int]

    @classmethod
    def of(cls, grid: Grid, wanted: Tensor) -> "Packing":
        """Make room for the partials in the mask ``wanted[slots, partials]``."""
        partial, slot = wanted.T.nonzero().T
        row, order = grid.row[slot].sort(stable=True)
        place = torch.arange(len(row), device=row.device) - torch.searchsorted(row, row)
        recording = grid.recording[slot[order]]
        limit = (MOST_COUPLINGS / grid.sizes.knots.double()).sqrt().long().clamp(16, MOST_ATOMS)
        most = torch.ones_like(limit).scatter_reduce_(0, recording, place + 1, "amax")
        atoms = most.minimum(limit).tolist()
        width = max(atoms)
        kept = place < limit[recording]
        origin = (slot * wanted.shape[1] + partial)[order][kept]
        goal = (row * width + place)[kept]
        source = row.new_full((grid.knots * width,), wanted.numel()).index_put_((goal,), origin)
        target = row.new_full((wanted.numel(),), len(source)).index_put_((origin,), goal)
        return cls(source.view(grid.knots, width), target.view(wanted.shape), atoms)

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
