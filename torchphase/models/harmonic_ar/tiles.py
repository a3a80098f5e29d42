"""The signals of a pass, kept as tiles of a few recordings. This exists for speed alone.

Operators on signals take and give one tile after another, so a chain of them finishes each tile
while it is still in the cache.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.models.harmonic_ar.bases import Bases
from torchphase.models.harmonic_ar.gridding import envelope, frame_size

CPU_TILE, GPU_TILE = 2**20, 2**24
"""Samples of a tile: what a CPU's allocator and cache still reuse, and what bounds GPU memory."""

Signals = Iterable[Tensor]
"""``[signals, recordings, samples]`` for each tile, with zeros after each recording's end."""


class Tiles:
    """Consecutive recordings in groups.

    Args:
        lengths: Samples of each recording.
        hops: Samples from knot to knot in each.
        knots: How many each has.
        slots: Likewise.
        row: Each slot's knot, counted through all recordings.
        like: The audio of one, ``[channels, samples]``.

    Attributes:
        size: Samples of a frame.
        bases: Of each tile.
        recording_counts: Recordings in each tile.
        slot_counts: Slots in each tile.
        row: Each slot's knot, counted through its tile.
    """

    def __init__(
        self,
        lengths: list[int],
        hops: list[int],
        knots: list[int],
        slots: list[int],
        row: Tensor,
        like: Tensor,
    ) -> None:
        self._lengths = lengths
        self._groups = _groups(lengths, (CPU_TILE if like.is_cpu else GPU_TILE) // len(like))
        self.size = frame_size(2 * max(hops))
        gain = 1 / envelope(self.size, like)
        self.bases = [Bases(lengths[own], hops[own], knots[own], gain) for own in self._groups]
        self.recording_counts = [len(lengths[own]) for own in self._groups]
        self.slot_counts = [sum(slots[own]) for own in self._groups]
        rows = zip(row.split(self.slot_counts), self._groups, strict=True)
        self.row = torch.cat([some - sum(knots[: own.start]) for some, own in rows])

    def of(self, signals: Sequence[Tensor]) -> list[Tensor]:
        """`Signals` from the ``[signals, samples]`` of each recording."""
        return [
            torch.stack(
                [pad(s, (0, max(self._lengths[own]) - s.shape[1])) for s in signals[own]], 1
            )
            for own in self._groups
        ]

    def apart(self, signals: Signals) -> Iterable[Tensor]:
        """The reverse of that."""
        padded = (signal for tile in signals for signal in tile.unbind(-2))
        return (signal[..., :length] for signal, length in zip(padded, self._lengths, strict=True))


def mean_squares(signals: Signals, length: Tensor) -> Tensor:
    """``[recordings]``, over all signals and the ``length`` of each."""
    return torch.cat([tile.square().sum(2).mean(0) for tile in signals]) / length


def _groups(lengths: list[int], room: int) -> list[slice]:
    """Each takes recordings while they fit the room, and fill at least half of their tile."""
    groups = [slice(0, 1)]
    for index in range(1, len(lengths)):
        wider = slice(groups[-1].start, index + 1)
        padded = len(lengths[wider]) * max(lengths[wider])
        if padded <= min(room, 2 * sum(lengths[wider])):
            groups[-1] = wider
        else:
            groups.append(slice(index, index + 1))
    return groups
