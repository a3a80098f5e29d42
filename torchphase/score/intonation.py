"""Which notes are meant, and how far from them they are played."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchphase.dsp.tuning import detuning
from torchphase.score.notes import Notes

FIGURES = ("cents", "level", "vibrato_rate", "vibrato_depth")
"""What a fit measures of each note."""

DRIFT_SECONDS = 4.0
"""The standard deviation of the window over which the ensemble's tuning is followed."""


def named_pitches(pitch: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """Whole MIDI numbers, counted from the notes' own tuning so that the intervals stay."""
    return (pitch - detuning(pitch, weight)).round().clamp(0, 127)


def played_figures(notes: Notes, tables: Sequence[Mapping[str, Any]]) -> dict[str, Tensor]:
    """The `FIGURES` of each note, from the chunks' tables of the performance, if they have all.

    ``cents`` are counted from the `named_pitches` of all the notes.
    """
    if not tables or sum(len(table["part"]) for table in tables) != len(notes):
        return {}
    keys = ("onset", "offset", "pitch", *FIGURES)
    found = {k: torch.cat([torch.as_tensor(t[k]).double().cpu() for t in tables]) for k in keys}
    part = torch.tensor(
        [notes.parts.index(n) for table in tables for n in table["part"]], device="cpu"
    )
    rows = torch.empty_like(part)
    rows[_order(notes.part, notes.onset, notes.offset, notes.pitch)] = _order(
        part, *(found[k] for k in keys[:3])
    )
    named = named_pitches(notes.pitch)
    cents = found["cents"][rows] + 100 * (found["pitch"][rows] - named)
    return {key: found[key][rows] for key in FIGURES} | {"cents": cents}


def _order(*columns: Tensor) -> Tensor:
    return torch.from_numpy(
        np.lexsort([c.double().numpy(force=True).round(5) for c in columns[::-1]])
    )


class Intonation(NamedTuple):
    """All in cents from equal temperament at A = 440 Hz.

    Attributes:
        tuning: The ensemble's own, over all notes.
        time: Seconds at which ``drift`` is given.
        drift: Its tuning around each of those.
    """

    tuning: float
    time: Tensor
    drift: Tensor

    @classmethod
    def of(cls, onset: Tensor, offset: Tensor, cents: Tensor) -> "Intonation":
        """From each note's ``cents``. Long notes count more, and a stray one counts little."""
        length = (offset - onset).clamp(max=2)
        order = cents.argsort()
        median = cents[order][(length[order].cumsum(0) < length.sum() / 2).sum()]
        time = torch.linspace(onset.min(), offset.max(), 200, dtype=onset.dtype, device="cpu")
        width = max(DRIFT_SECONDS, float(time[1] - time[0]))
        near = (
            -((time[:, None] - (onset + offset) / 2) / width).square() / 2 + length.log()
        ).softmax(1)
        return cls(float(median), time, near @ cents.clamp(median - 60, median + 60).to(near))

    @property
    def hertz(self) -> float:
        """Of the ensemble's A."""
        return 440 * 2 ** (self.tuning / 1200)
