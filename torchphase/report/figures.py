"""Panels as PNG images."""

import io
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchphase.models.results import Heatmap, Panel

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")


def render(panels: Sequence[Panel], *, height: float = 3.2) -> bytes:
    """One image with the panels above one another, for the demo and for training."""
    figure = Figure(figsize=(10, height * len(panels)), dpi=100, layout="constrained")
    for axes, panel in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
        axes.set_prop_cycle(color=COLOURS)
        if isinstance(panel, Heatmap):
            _draw_heatmap(axes, panel)
        else:
            axes.grid(alpha=0.25)
        for one in panel.series:
            axes.plot(one.x, one.y, "-" if one.style == "line" else "o", label=one.label)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
        axes.set_title(panel.title, loc="left", fontweight="bold")
    figure.savefig(image := io.BytesIO(), format="png")
    return image.getvalue()


def _draw_heatmap(axes: Axes, panel: Heatmap) -> None:
    low, high = panel.limits or (None, None)
    extent = (*panel.x_range, *panel.y_range)
    axes.imshow(
        panel.values.T.numpy(),
        "gray_r",
        aspect="auto",
        vmin=low,
        vmax=high,
        origin="lower",
        extent=extent,
    )
    axes.set(xlim=panel.x_range, ylim=panel.y_range)
