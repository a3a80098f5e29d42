"""What models return. Panels describe figures as data, so that no model imports a plotter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Tensor

from torchphase.priors.dictionary import Dictionary
from torchphase.score import Notes
from torchphase.transcription.ensemble import Ensemble
from torchphase.transcription.hearing import Heard

Table = Mapping[str, Tensor | Sequence[Any]]
"""Columns of equal length by name. ``time``, ``start``, ``end``, ``onset`` and ``offset`` are
seconds into the audio that the model was given."""


@dataclass(frozen=True)
class Series:
    """One curve, with ``x`` and ``y`` as ``[points]`` in its panel's units.

    A NaN in ``y`` leaves a gap.

    Examples:
        >>> import torch
        >>> from torchphase.models import Series
        >>> Series("partials", torch.arange(1, 4), torch.tensor([1, 0.5, 0.2]), "bars").style
        'bars'
    """

    label: str
    x: Tensor
    y: Tensor
    style: Literal["line", "points", "bars"] = "line"


@dataclass(frozen=True)
class Curves:
    """A panel of curves. ``spans`` shades ``(start, end, label)`` ranges of x, by label.

    Examples:
        >>> import torch
        >>> from torchphase.models import Analysis, Curves, Series
        >>> time = torch.linspace(0, 1, 100)
        >>> panel = Curves("Decay", "time (s)", "level", [Series("string", time, (-time).exp())])
        >>> Analysis(panels=[panel]).panels[0].title
        'Decay'
    """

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

    Examples:
        >>> import torch
        >>> from torchphase.models import Heatmap
        >>> level = torch.zeros(100, 257)  # 1 s of frames, up to 4 kHz
        >>> Heatmap("Level", "time (s)", "Hz", level, (0, 1), (0, 4000), unit="dB").y_range
        (0, 4000)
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
        given: The notes, as they were given.

    Examples:
        >>> from dataclasses import replace
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> model = ComplexBasis()
        >>> fit = model.fit(piece.audio, 8000, piece.notes)
        >>> louder = replace(fit, gain=2 * fit.gain)
        >>> round(float(model(louder).norm() / model(fit).norm()), 3)
        2.0
    """

    audio: Tensor
    costs: Tensor | None = None
    given: Notes | None = None


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """The result of `Model.analyze`, and what every other result carries too.

    Attributes:
        tables: Each is written as ``<key>.csv``.
        panels: Figures for the report.
        fit: The model's own fitted parameters.

    Examples:
        >>> import torch
        >>> from torchphase.models import Yin
        >>> tone = torch.cos(2 * torch.pi * 440 * torch.arange(8000) / 8000)
        >>> analysis = Yin().analyze(tone, 8000)
        >>> list(analysis.tables["f0"]), [panel.title for panel in analysis.panels]
        (['time', 'frequency', 'voiced'], ['Fundamental frequency', 'Aperiodicity'])
    """

    tables: Mapping[str, Table] = field(default_factory=dict)
    panels: Sequence[Panel] = ()
    fit: Any = None


@dataclass(frozen=True, kw_only=True)
class Transcription(Analysis):
    """The result of `Model.transcribe`.

    Attributes:
        notes: In seconds and MIDI numbers.

    Examples:
        >>> import torch
        >>> from torchphase import ComplexBasis
        >>> phase = 2 * torch.pi * 220 * torch.arange(4000) / 8000
        >>> tone = torch.cos(phase) + 0.5 * torch.cos(2 * phase + 1)
        >>> notes = ComplexBasis().transcribe(tone, 8000).notes
        >>> notes.pitch.round(), notes.parts
        (tensor([57.], dtype=torch.float64), ('voice_1',))
    """

    notes: Notes

    def heard(self) -> Heard:
        """The notes with their parts' likely ``instruments`` and ``doubt``, and ``candidates``."""
        return (
            self.fit
            if isinstance(self.fit, Heard) and self.fit.notes is self.notes
            else Heard(self.notes)
        )

    def _given_to(
        self, ensemble: Ensemble, examples: Notes | None, dictionary: Dictionary | None
    ) -> "Transcription":
        """With its notes as `Heard.given_to` leaves them."""
        found = (before := self.heard()).given_to(ensemble, examples, dictionary)
        return self if found is before else replace(self, notes=found.notes, fit=found)


@dataclass(frozen=True, kw_only=True)
class Separation(Analysis):
    """The result of `Model.separate`. The stems and the residual sum to the input.

    Attributes:
        stems: ``[stems, *audio.shape]``.
        residual: Shaped as the audio.
        parts: The stems' names, or None for unnamed components by falling energy.
        notes: Those that were given or transcribed, or None if there were none.
        describe: Gives further tables of the fit on demand. `ComplexBasis` has ``stems``,
            ``performance`` and ``pitch_tracks``, which docs/report.md explains.

    Examples:
        >>> import torch
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> result = ComplexBasis().separate(piece.audio, 8000, piece.notes)
        >>> torch.allclose(result.stems.sum(0) + result.residual, piece.audio, atol=1e-6)
        True
        >>> list(result.describe())
        ['stems', 'performance', 'pitch_tracks']
    """

    stems: Tensor
    residual: Tensor
    parts: tuple[str, ...] | None
    describe: Callable[[], Mapping[str, Table]] = dict
    notes: Notes | None = None

    def of(self, audio: Tensor, notes: Notes | None) -> "Separation":
        """A hook's result in the shape of the caller's audio, with the notes that it was given."""
        result = replace(self, notes=notes) if self.notes is None else self
        if isinstance(self.fit, Fit):
            result = replace(result, fit=replace(self.fit, audio=audio, given=notes))
        if audio.dim() == 2:
            return result
        return replace(result, stems=self.stems[:, 0], residual=self.residual[0])
