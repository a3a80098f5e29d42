"""A report's view of intonation: the ensemble's tuning and its drift, and each part against it."""

from typing import Any

import torch
from torch import Tensor

from torchphase.models.results import Curves, Series
from torchphase.report import payload
from torchphase.score import Notes
from torchphase.score.intonation import Intonation

OUT_OF_TUNE, SHORTEST, PLACES = 20.0, 0.2, 4
"""Cents from the ensemble that are heard in a note of so many seconds, and how many are named."""


def intonation_view(notes: Notes, cents: Tensor, order: list[int]) -> dict[str, Any]:
    """``cents`` are from each named note, and ``order`` is that of the parts."""
    found = Intonation.of(notes.onset, notes.offset, cents)
    apart = cents - found.tuning
    long = notes.offset - notes.onset >= SHORTEST
    drift = Series("the ensemble", found.time, found.drift - found.tuning)
    labels = "time (s)", f"cents from A = {found.hertz:.1f} Hz"
    rows = []
    panels = [Curves("The ensemble's drift", *labels, [drift])]
    for part in order:
        own = notes.part == part
        own = own & long if (own & long).any() else own
        time = notes.onset[own]
        values = apart[own]
        worst = values.abs().argsort(descending=True)[:PLACES].sort().values
        rows.append(
            {
                "part": notes.parts[part],
                "usual": float(values.median()),
                "flat": float((values < -OUT_OF_TUNE).double().mean()),
                "sharp": float((values > OUT_OF_TUNE).double().mean()),
                "places": [
                    (t, c)
                    for t, c in torch.stack([time, values], 1)[worst].tolist()
                    if abs(c) > OUT_OF_TUNE
                ],
            }
        )
        points = Series(notes.parts[part], time, values, "points")
        panels.append(Curves(notes.parts[part], *labels, [drift, points]))
    return {
        "tuning": found.tuning,
        "hertz": found.hertz,
        "change": float(found.drift[-1] - found.drift[0]),
        "limit": OUT_OF_TUNE,
        "rows": rows,
        "panels": [payload.panel(p) | {"covers": (-OUT_OF_TUNE, OUT_OF_TUNE)} for p in panels],
    }
