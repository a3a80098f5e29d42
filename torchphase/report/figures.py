"""Panels as PNG images."""

import io
import itertools
import warnings
from collections.abc import Sequence

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import LogFormatter
from torch import Tensor

from torchphase.models.results import Curves, Heatmap, Panel, Series

WIDTH, HEIGHT, DPI = 10.0, 3.2, 100
MOST_POINTS, MOST_CELLS, MOST_LABELS, LONGEST_LABEL = 40_000, 1200, 16, 28
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#777777")
STYLE = {"text.parse_math": False, "font.size": 9, "axes.formatter.use_mathtext": False}


def render(panels: Sequence[Panel], *, height: float = HEIGHT) -> bytes:
    """One image with the panels above one another."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values")
        figure = Figure(figsize=(WIDTH, height * len(panels)), dpi=DPI)
        for index, panel in enumerate(panels):
            # The same margins in every figure line up the time axes down the page.
            low, high = (len(panels) - index - 1 + e for e in (0.45 / height, 1 - 0.3 / height))
            axes = figure.add_axes((0.07, low / len(panels), 0.78, (high - low) / len(panels)))
            _draw_heatmap(axes, panel) if isinstance(panel, Heatmap) else _draw_curves(axes, panel)
            axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
            # A given height spares matplotlib a slow search for one.
            axes.set_title(panel.title, loc="left", fontweight="bold", y=1.0)
        image = io.BytesIO()
        figure.savefig(image, format="png", pil_kwargs={"compress_level": 3})
    return image.getvalue()


def render_bare(panel: Heatmap) -> bytes:
    """A heatmap's cells alone, one to a pixel."""
    image, (low, high) = io.BytesIO(), panel.limits or (None, None)
    values, quick = panel.values.T.numpy(), {"compress_level": 1}
    imsave(image, values, low, high, "magma", "png", "lower", pil_kwargs=quick)
    return image.getvalue()


def _draw_curves(axes: Axes, panel: Curves) -> None:
    colours = dict(zip(dict.fromkeys(s[2] for s in panel.spans), itertools.cycle(COLOURS[::-1])))
    shaded = {
        label: axes.axvspan(start, end, color=colours[label], alpha=0.15, linewidth=0)
        for start, end, label in panel.spans[:2000]
    }
    handles = {**_draw_series(axes, panel.series), **shaded}
    if panel.log_y:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter())  # labels only where decades are too few
    axes.grid(alpha=0.25)
    axes.margins(x=0.005)
    if len(handles) > 1:
        _legend(axes, handles)


def _draw_heatmap(axes: Axes, panel: Heatmap) -> None:
    values = panel.values.detach().float().cpu()
    if values.numel():
        shape = [min(size, MOST_CELLS) for size in values.shape]
        values = torch.nn.functional.adaptive_max_pool2d(values[None], shape)[0]
        image = axes.imshow(
            values.T.numpy(),
            origin="lower",
            aspect="auto",
            extent=(*panel.x_range, *panel.y_range),
            cmap="gray_r" if panel.series else "magma",
            vmin=panel.limits and panel.limits[0],
            vmax=panel.limits and panel.limits[1],
        )
        if not panel.series:
            axes.figure.colorbar(image, axes.inset_axes((1.015, 0, 0.015, 1)), label=panel.unit)
    if handles := _draw_series(axes, panel.series):
        _legend(axes, handles)
    axes.set(xlim=panel.x_range, ylim=panel.y_range)


def _draw_series(axes: Axes, series: Sequence[Series]) -> dict[str, object]:
    handles: dict[str, object] = {}
    colours = dict(zip(dict.fromkeys(one.label for one in series), itertools.cycle(COLOURS)))
    for one in series:
        x, y, colour = _thinned(one.x), _thinned(one.y), colours[one.label]
        if one.style == "bars":
            handles[one.label] = axes.bar(x, y, color=colour, alpha=0.8)
        elif one.style == "points":
            size = 2 if len(x) > 200 else 6
            handles[one.label] = axes.plot(x, y, ".", color=colour, markersize=size)[0]
        else:
            handles[one.label] = axes.plot(x, y, color=colour, linewidth=1.4)[0]
    return handles


def _legend(axes: Axes, handles: dict) -> None:
    labels = [label for label in handles if label][:MOST_LABELS]
    shown = [
        text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…" for text in labels
    ]
    legend = axes.legend(
        [handles[label] for label in labels],
        ["x"] * len(labels),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=8,
    )
    for text, label in zip(legend.get_texts(), shown, strict=True):
        text.set_text(label)  # set late, because matplotlib hides labels that start with _


def _thinned(values: Tensor) -> np.ndarray:
    stride = -(-len(values) // MOST_POINTS) or 1
    return values.detach().double().cpu().numpy()[::stride]
