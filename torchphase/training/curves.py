"""The plot that a training run leaves."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchphase.io import ownership

CURVES = "curves.png"
FIGURES = {"val_si_sdr": ("Validation SI-SDR", "dB"), "val_note_f": ("Validation note F", "F")}


def draw_curves(folder: Path, table: Mapping[str, list]) -> None:
    """The losses over the table's first column, and the validation figures that it has."""
    from matplotlib.figure import Figure  # slow to import

    unit = next(iter(table))
    panels = {("Loss", "loss"): ["train_loss", "val_loss"]}
    panels |= {FIGURES[k]: [k] for k in FIGURES if table.get(k, [None])[0] is not None}
    figure = Figure(figsize=(10, 3.2 * len(panels)), layout="constrained")
    for axes, (title, scale) in zip(
        figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True
    ):
        for name in panels[title, scale]:
            axes.plot(table[unit], np.array(table[name], float), ".-", label=name)
        axes.set(title=title, xlabel=unit, ylabel=scale)
        axes.grid(alpha=0.25)
        axes.legend(frameon=False)
    with ownership.writing(folder / CURVES) as scratch:
        figure.savefig(scratch)
