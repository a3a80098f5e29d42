"""The contract that all models keep."""

import logging
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchphase.dsp import Stft
from torchphase.dsp.waveform import checked_audio, checked_batch
from torchphase.errors import InputError, check_number
from torchphase.gradients import refuse_approximate
from torchphase.models.legacy import adopt_released_hooks
from torchphase.models.passes import in_passes
from torchphase.models.results import (
    Analysis,
    Fit,
    Panel,
    Separation,
    Table,
    Transcription,
    cost_panels,
)
from torchphase.optim.descent import Moves, descend
from torchphase.optim.precision import full_precision
from torchphase.priors.dictionary import Dictionary, Templates
from torchphase.progress import Progress, no_progress
from torchphase.score import Notes
from torchphase.transcription.ensemble import Ensemble, parse_ensemble
from torchphase.transcription.hearing import Heard

log = logging.getLogger(__name__)

Task = Literal["separate", "analyze", "transcribe", "measure"]


SOLVERS = ("closed_form", "autograd")

Hide = Callable[[Tensor, Stft], Tensor]
"""From a spectrogram and its transform to a mask of bins."""

SEARCHED = {
    "pitch": "it only starts a search for the frequency. Detach it, and differentiate the fit",
    "onset": "it only chooses frames. Detach it",
    "offset": "it only chooses frames. Detach it",
    "velocity": "the fit finds each note's level for itself. Detach it",
}
"""The fields of notes to which no model has a gradient, with the reasons."""

BYTES_PER_SAMPLE, BYTES_PER_SECOND = 15, 7e5
"""What a pass takes for each part and channel, roughly. The mixture counts as two parts."""

AnyFit = Any
"""Each model's own subclass of `Fit`."""


class Model(nn.Module):
    """A signal model with its cost and solver. It holds parameters, and no state of a recording.

    The calls `fit`, `stems`, `separate`, `analyze`, `transcribe` and `measure` take ``[samples]``
    or ``[channels, samples]`` in float32 or float64, check it, and pass ``[channels, samples]`` to
    the hook ``make_<their result>``. A subclass overrides the hooks of its `tasks`. A model with a
    fit also gives ``forward(fit)``, the synthesis, and `cost`, which compares that with the audio.

    The parameters of the built-in models are frozen until ``requires_grad_(True)``.

    Attributes:
        tasks: What it can do, of ``separate``, ``analyze``, ``transcribe`` and ``measure``.
        needs_notes: Whether `separate` needs notes. Without any, they are then transcribed.
        analyzes_notes: The same for `analyze`.
        polyphonic: Whether `measure` takes mixtures. If not, training gives it isolated stems.
        shares_passes: Whether `separate_batch` is quicker than one recording at a time.
        refused_gradients: The inputs to which the fit has no gradient, each with the reason.

    Examples:
        >>> from torchphase.data import Synthetic
        >>> from torchphase.models import NMF
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> model = NMF()
        >>> fit = model.fit(piece.audio, 8000, piece.notes)
        >>> model.stems(fit).shape
        torch.Size([4, 1, 22607])
        >>> bool(model.cost(model.descend(fit, 5)) < model.cost(fit))
        True
    """

    tasks: Collection[str] = ("separate",)
    needs_notes: bool = True
    analyzes_notes: bool = False
    polyphonic: bool = True
    shares_passes: bool = False
    refused_gradients: Mapping[str, str] = MappingProxyType({})

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adopt_released_hooks(cls, Model)

    def supports(self, task: Task) -> bool:
        """Whether it is one of `tasks`."""
        return task in self.tasks

    @full_precision
    def fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None = None,
        *,
        dictionary: Dictionary | None = None,
        start: AnyFit = None,
        progress: Progress | None = None,
    ) -> AnyFit:
        """Find the recording's unknowns.

        With ``start``, an earlier or edited fit of the same recording and notes, this is
        `descend` from there, whatever the model's own solver.
        """
        channels = self._checked(audio, sample_rate, notes)
        if start is None:
            fit = self.make_fit(channels, sample_rate, notes, dictionary, progress or no_progress)
            return replace(fit, audio=audio, given=notes)
        if not isinstance(start, Fit) or not start.audio.reshape(-1).equal(audio.reshape(-1)):
            raise InputError("start must be a fit of the same audio")
        fitted = getattr(start, "notes", None) if start.given is None else start.given
        if notes is not None and isinstance(fitted, Notes) and not notes.equals(fitted):
            raise InputError("start is a fit of other notes; leave out start to fit these")
        return self.descend(replace(start, audio=audio), progress=progress)

    def cost(self, fit: AnyFit) -> Tensor:
        """The scalar that fitting lowers. `descend` follows an override of it or of ``forward``."""
        raise InputError(f"{type(self).__name__} has no cost")

    @full_precision
    def descend(self, fit: AnyFit, steps: int = 100, *, progress: Progress | None = None) -> AnyFit:
        """The ``autograd`` solver: so many steps of Adam on `cost`. It never ends higher.

        Its gradient is approximate, so outside `truncated_gradients` it refuses one to the audio.
        """
        check_number("steps", steps, 1, whole=True)
        refuse_approximate(audio=fit.audio)

        def cost(moves: Moves) -> Tensor:
            return self.cost(self.moved(fit, moves))

        moves, costs = descend(cost, self.step_sizes(fit), steps, progress)
        return replace(self.moved(fit, moves), costs=costs)

    @full_precision
    def stems(self, fit: AnyFit) -> Tensor:
        """What `separate` gives as its stems, ``[stems, *audio.shape]``."""
        stems = self.make_stems(fit)
        return stems[:, 0] if fit.audio.dim() == 1 else stems

    @full_precision
    def separate(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None = None,
        *,
        dictionary: Dictionary | None = None,
        ensemble: Ensemble = None,
        examples: Notes | None = None,
        progress: Progress | None = None,
    ) -> Separation:
        """Split the audio into one stem per part of ``notes``, or into components.

        A model that needs notes and is given none finds them first, as `transcribe` does.
        """
        found = None
        if (notes is None and self.needs_notes) or ensemble is not None or examples is not None:
            found = self._heard(audio, sample_rate, notes, dictionary, ensemble, examples)
            notes = found.notes
        channels = self._checked(audio, sample_rate, notes)
        told = progress or no_progress
        some = Notes.from_rows([]) if notes is None else notes
        result = self.make_separation(channels, sample_rate, some, dictionary, told)
        return _doubting(result, found).of(audio, notes)

    @full_precision
    def separate_batch(
        self,
        recordings: Sequence[Tensor],
        sample_rate: int,
        notes: Sequence[Notes | None] | None = None,
        *,
        dictionary: Dictionary | None = None,
        progress: Progress | None = None,
    ) -> list[Separation]:
        """`separate` for recordings of any lengths, in as few passes as the model can.

        Each result is what it would be alone, to rounding, but a shared pass keeps no ``fit``.
        Those without notes are transcribed together first.

        Examples:
            >>> from torchphase import ComplexBasis
            >>> from torchphase.data import Synthetic
            >>> pieces = list(Synthetic(2, chords=3, sample_rate=8000))
            >>> audio, notes = [p.audio for p in pieces], [p.notes for p in pieces]
            >>> [result.stems.shape for result in ComplexBasis().separate_batch(audio, 8000, notes)]
            [torch.Size([4, 1, 22607]), torch.Size([4, 1, 24678])]
        """
        if notes is not None and len(notes) != len(recordings):
            raise InputError(f"there are {len(recordings)} recordings, but notes for {len(notes)}")
        batch = list(notes or [None] * len(recordings))
        channels = checked_batch(recordings, sample_rate)
        heard: dict[int, Heard] = {}
        missing = [index for index, some in enumerate(batch) if some is None]
        if missing and self.needs_notes and self.shares_passes and self._makes_drafts():
            drafts = self._drafts([channels[index] for index in missing], sample_rate, dictionary)
            for index, draft in zip(missing, drafts, strict=True):
                heard[index] = draft.heard().given_to(None, None, dictionary)
                batch[index] = heard[index].notes
        for audio, some in zip(recordings, batch, strict=True):
            check_inputs(self, audio, some)
        results = in_passes(
            self, recordings, sample_rate, batch, dictionary, progress or no_progress
        )
        return [_doubting(result, heard.get(index)) for index, result in enumerate(results)]

    def _bytes_per_second(self, sample_rate: int, channels: int, notes: Notes | None) -> float:
        """The memory that a pass takes for each second of a recording, roughly."""
        if not notes:
            return bytes_of_planes(1, sample_rate, channels)
        sounding = mean_polyphony(notes.onset.numpy(force=True), notes.offset.numpy(force=True))
        return bytes_of_planes(max(len(notes.parts), sounding), sample_rate, channels)

    def _pass_kind(self, audio: Tensor, sample_rate: int, notes: Notes | None) -> Hashable:
        """What recordings must have in common to share a pass; None if this one cannot."""
        return None

    def _shared_pass(
        self,
        recordings: Sequence[Tensor],
        sample_rate: int,
        batch: Sequence[Notes],
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> list[Separation]:
        """`make_separation` of several recordings of one kind at once, without their fits."""
        raise NotImplementedError

    @full_precision
    def analyze(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None = None,
        *,
        ensemble: Ensemble = None,
        examples: Notes | None = None,
        progress: Progress | None = None,
    ) -> Analysis:
        """Describe the audio in tables and figures. `transcribe` explains the players."""
        if ensemble is not None or examples is not None:
            notes = self._heard(audio, sample_rate, notes, None, ensemble, examples).notes
        channels = self._checked(audio, sample_rate, notes)
        result = self.make_analysis(channels, sample_rate, notes, progress or no_progress)
        if isinstance(result.fit, Fit):
            return replace(result, fit=replace(result.fit, given=notes))
        return result

    @full_precision
    def transcribe(
        self,
        audio: Tensor,
        sample_rate: int,
        *,
        dictionary: Dictionary | None = None,
        ensemble: Ensemble = None,
        examples: Notes | None = None,
        progress: Progress | None = None,
    ) -> Transcription:
        """Find the notes, and who plays each.

        Args:
            audio: ``[samples]`` or ``[channels, samples]``.
            sample_rate: In Hz.
            dictionary: Its parts are the players, unless the next two name others.
            ensemble: Instruments, a preset such as ``satb``, or a count. By default the players
                are found, and named ``voice_1`` and so on; ``auto`` names them by instrument.
            examples: A few notes of each part, which are kept and teach the rest.
            progress: Told the share of the work that is done.
        """
        channels = checked_audio(audio, sample_rate)
        parse_ensemble(ensemble)  # refuses a bad one before the work
        if examples is not None:
            examples.check_within(audio.shape[-1] / sample_rate)
        told = progress or no_progress
        if ensemble is None and examples is None:
            return self.make_transcription(channels, sample_rate, dictionary, told)
        if self._makes_drafts():
            (result,) = self._drafts([channels], sample_rate, dictionary)
            told(1.0)
        else:
            result = self.make_transcription(channels, sample_rate, dictionary, told)
        result = result._given_to(ensemble, examples, dictionary)
        for name in result.heard().silent():
            log.warning("%s is not heard, and has no notes", name)
        return result

    def _makes_drafts(self) -> bool:
        """Whether `_drafts` may stand in for `transcribe`, which it may not for an override."""
        return False

    def _drafts(
        self, recordings: Sequence[Tensor], sample_rate: int, dictionary: Dictionary | None
    ) -> list[Transcription]:
        """`make_transcription` of several recordings at once, before any search for players."""
        raise NotImplementedError

    @full_precision
    def measure(
        self, audio: Tensor, sample_rate: int, notes: Notes, *, dictionary: Dictionary | None = None
    ) -> Templates:
        """Measure each note's partials. ``dictionary`` is what has been learned so far."""
        channels = self._checked(audio, sample_rate, notes)
        return self.make_templates(channels, sample_rate, notes, dictionary)

    def _checked(self, audio: Tensor, sample_rate: int, notes: Notes | None) -> Tensor:
        """The audio as ``[channels, samples]``, if it and the notes can be fitted as they are."""
        channels = checked_audio(audio, sample_rate)
        check_inputs(self, audio, notes)
        return channels

    def _heard(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        ensemble: Ensemble,
        examples: Notes | None,
    ) -> Heard:
        if notes is not None:
            raise InputError("ensemble and examples are for finding notes, but notes were given")
        if not self.supports("transcribe"):
            name = type(self).__name__
            raise InputError(f"{name} needs notes, and cannot find them; ComplexBasis can")
        given: dict[str, Any] = {"ensemble": ensemble, "examples": examples}
        options = {key: value for key, value in given.items() if value is not None}
        return self.transcribe(audio, sample_rate, dictionary=dictionary, **options).heard()

    def make_fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> AnyFit:
        """The hook of `fit`: a subclass of `Fit`."""
        raise InputError(f"{type(self).__name__} has nothing to fit")

    def step_sizes(self, fit: AnyFit) -> Moves:
        """How far one step of `descend` may move each unknown, in its shape and type."""
        raise InputError(f"{type(self).__name__} has no autograd solver")

    def moved(self, fit: AnyFit, moves: Moves) -> AnyFit:
        """The fit after such moves, which by default are added to the fields of their names."""
        return replace(fit, **{name: getattr(fit, name) + move for name, move in moves.items()})

    def make_stems(self, fit: AnyFit) -> Tensor:
        """The hook of `stems`: ``[stems, channels, samples]``."""
        raise InputError(f"{type(self).__name__} cannot make stems of a fit")

    def make_separation(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> Separation:
        """The hook of `separate`, by default the stems of a fit.

        ``notes`` may be empty, and may reach past either end of the audio.
        """
        if not self.supports("separate"):
            raise InputError(f"{type(self).__name__} cannot separate")
        if self.needs_notes and not len(notes):
            return nothing_separated(audio, notes)
        fit = self.make_fit(audio, sample_rate, notes, dictionary, progress)
        stems = self.stems(fit)
        return Separation(
            stems=stems,
            residual=audio - stems.sum(0),
            parts=notes.parts if self.needs_notes else None,
            panels=self.make_panels(fit),
            describe=partial(self.make_tables, fit),
            fit=fit,
        )

    def make_panels(self, fit: AnyFit) -> list[Panel]:
        """The figures of a separation."""
        return cost_panels(fit.costs)

    def make_tables(self, fit: AnyFit) -> Mapping[str, Table]:
        """The tables of `Separation.describe`."""
        return {}

    def make_analysis(
        self, audio: Tensor, sample_rate: int, notes: Notes | None, progress: Progress
    ) -> Analysis:
        """The hook of `analyze`."""
        raise InputError(f"{type(self).__name__} cannot analyze")

    def make_transcription(
        self, audio: Tensor, sample_rate: int, dictionary: Dictionary | None, progress: Progress
    ) -> Transcription:
        """The hook of `transcribe`."""
        raise InputError(f"{type(self).__name__} cannot transcribe")

    def make_templates(
        self, audio: Tensor, sample_rate: int, notes: Notes, dictionary: Dictionary | None
    ) -> Templates:
        """The hook of `measure`."""
        raise InputError(f"{type(self).__name__} cannot learn a dictionary")


adopt_released_hooks(Model, Model)


def _doubting(result: Separation, found: Heard | None) -> Separation:
    """Where the notes were transcribed, its description counts the doubt in them."""
    if found is None:
        return result
    return replace(result, describe=partial(_with_doubt, result.describe, found))


def _with_doubt(describe: Callable[[], Mapping[str, Table]], found: Heard) -> Mapping[str, Table]:
    tables = dict(describe())
    if "stems" in tables:
        tables["stems"] = found.of_stems(tables["stems"])
    return tables


def check_inputs(model: Model, audio: Tensor, notes: Notes | None) -> None:
    """Raise if the notes are past the limits, or a gradient is asked for that has no meaning."""
    inputs = {"audio": audio}
    if notes is not None:
        notes.check_polyphony()
        inputs |= {name: notes.column(name) for name in (*SEARCHED, "confidence")}
    for name, reason in {**SEARCHED, **model.refused_gradients}.items():
        if name in inputs and inputs[name].requires_grad and torch.is_grad_enabled():
            raise InputError(f"{type(model).__name__} has no gradient to the {name}: {reason}")


def bytes_of_planes(planes: float, sample_rate: int, channels: int) -> float:
    """For each second of a pass that holds spectrograms of so many parts."""
    return (BYTES_PER_SAMPLE * sample_rate + BYTES_PER_SECOND) * channels * (planes + 2)


def mean_polyphony(start: np.ndarray, end: np.ndarray) -> float:
    """How many of these spans overlap, on average from the first start to the last end."""
    return (end - start).sum() / (end.max() - start.min())


def are_built_in(modules: Iterable[nn.Module]) -> bool:
    """Whether none of them runs a user's code, which may count on how the work is laid out."""
    return all(type(one).__module__.split(".")[0] in ("torch", "torchphase") for one in modules)


def nothing_separated(audio: Tensor, notes: Notes) -> Separation:
    """Silent stems, with all of the audio in the residual."""
    stems = audio.new_zeros(len(notes.parts), *audio.shape)
    return Separation(stems=stems, residual=audio.clone(), parts=notes.parts)


def required(notes: Notes | None) -> Notes:
    """The notes of a model that cannot fit without any."""
    if notes is None or not len(notes):
        raise InputError("there are no notes to fit")
    return notes
