"""The plot that a training run leaves."""

import math
from collections.abc import Mapping
from pathlib import Path

import torch

from torchphase.io.atomic import replacing
from torchphase.models import Curves, Series

CURVES = "curves.png"


def draw_curves(folder: Path, table: Mapping[str, list]) -> None:
    """The losses over the table's first column, and the validation SI-SDR if it has any."""
    from torchphase.report.figures import render  # matplotlib is slow to import

    def series(name: str) -> Series:
        values = [math.nan if value is None else value for value in table[name]]
        return Series(name, x, torch.tensor(values), "line" if len(x) > 2 else "points")

    unit = next(iter(table))
    x = torch.tensor(table[unit])
    panels = [Curves("Loss", unit, "loss", [series("train_loss"), series("val_loss")])]
    if (start := table.get("val_si_sdr", [None])[0]) is not None:
        untrained = Series("untrained", x, torch.full(x.shape, start))
        panels.append(Curves("Validation SI-SDR", unit, "dB", [series("val_si_sdr"), untrained]))
    with replacing(folder / CURVES) as scratch:
        scratch.write_bytes(render(panels))
