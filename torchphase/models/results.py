"""What models return. Panels describe figures as data, so that no model imports a plotter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from torchphase.score import Notes

Table = Mapping[str, Tensor | Sequence[Any]]
"""Columns of equal length by name. ``time``, ``start``, ``end``, ``onset`` and ``offset`` are
seconds into the audio that the model was given."""


@dataclass(frozen=True)
class Series:
    """One curve. A NaN in ``y`` leaves a gap."""

    label: str
    x: Tensor
    y: Tensor
    style: Literal["line", "points", "bars"] = "line"


@dataclass(frozen=True)
class Curves:
    """A panel of curves. ``spans`` shades ``(start, end, label)`` ranges of x, by label."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    spans: Sequence[tuple[float, float, str]] = ()
    log_y: bool = False


@dataclass(frozen=True)
class Heatmap:
    """A panel that shows ``values[x, y]`` as colour, from one of ``limits`` to the other.

    The ranges are the image's outer edges. ``series`` are drawn over it.
    """

    title: str
    x_label: str
    y_label: str
    values: Tensor
    x_range: tuple[float, float]
    y_range: tuple[float, float]
    unit: str = ""
    series: Sequence[Series] = ()
    limits: tuple[float, float] | None = None


Panel = Curves | Heatmap


def cost_panels(costs: Tensor | None) -> list[Panel]:
    """The cost curve of a fit, if it has one."""
    if costs is None:
        return []
    iteration = torch.arange(len(costs), device=costs.device)
    return [Curves("Cost", "iteration", "cost", [Series("cost", iteration, costs.detach())])]


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """The result of `Model.fit`: one recording's unknowns, which each model adds as fields.

    Change any with `dataclasses.replace`; the synthesis, the cost and the stems follow.

    Attributes:
        audio: The recording, as it was given.
        costs: The cost at the start and after each iteration, where the solver tracks it.
    """

    audio: Tensor
    costs: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """The result of `Model.analyze`, and what every other result carries too.

    Attributes:
        tables: Each is written as ``<key>.csv``.
        panels: Figures for the report.
        fit: The model's own fitted parameters.
    """

    tables: Mapping[str, Table] = field(default_factory=dict)
    panels: Sequence[Panel] = ()
    fit: Any = None


@dataclass(frozen=True, kw_only=True)
class Transcription(Analysis):
    """The result of `Model.transcribe`."""

    notes: Notes


@dataclass(frozen=True, kw_only=True)
class Separation(Analysis):
    """The result of `Model.separate`. The stems and the residual sum to the input.

    Attributes:
        stems: ``[stems, *audio.shape]``.
        residual: Shaped as the audio.
        parts: The stems' names, or None for unnamed components by falling energy.
        describe: Gives further tables of the fit on demand. `ComplexBasis` has ``stems``,
            ``performance`` and ``pitch_tracks``, which docs/formats.md explains.
    """

    stems: Tensor
    residual: Tensor
    parts: tuple[str, ...] | None
    describe: Callable[[], Mapping[str, Table]] = dict
