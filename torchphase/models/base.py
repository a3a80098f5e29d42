"""The contract that all models keep."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial, wraps
from inspect import signature
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor, nn

from torchphase.dsp import Stft
from torchphase.dsp.waveform import checked_audio, checked_batch
from torchphase.errors import InputError, check_number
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
from torchphase.priors.dictionary import Dictionary, Templates
from torchphase.progress import Progress, no_progress, part_of
from torchphase.score import Notes

Task = Literal["separate", "analyze", "transcribe", "measure"]


SOLVERS = ("closed_form", "autograd")

Hide = Callable[[Tensor, Stft], Tensor]
"""From a spectrogram and its transform to a mask of bins."""

AnyFit = Any
"""Each model's own subclass of `Fit`."""


Method = TypeVar("Method", bound=Callable[..., Any])


def _full_precision(method: Method) -> Method:
    """Phases need all of float32, so the method runs with autocast off."""

    @wraps(method)
    def exact(*arguments: Any, **keywords: Any) -> Any:
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(device, enabled=False))
            return method(*arguments, **keywords)

    return cast(Method, exact)


class Model(nn.Module):
    """A signal model with its cost and solver. It holds parameters, and no state of a recording.

    A subclass gives ``forward``, `cost` and the hook ``_fit``, and ``_stems`` if it separates.
    With ``_step_sizes`` it can `descend` too. Other tasks have the hooks ``_analyze``,
    ``_transcribe`` and ``_measure``, and a model with no fit may override ``_separate``. Hooks get
    checked audio as ``[channels, samples]``. The public methods take that or ``[samples]``, in
    float32 or float64 with a sample rate in Hz, and work in the audio's type and on its device.

    The parameters of the built-in models are frozen until ``requires_grad_(True)``.

    Attributes:
        needs_notes: Whether `separate` needs notes. The commands then transcribe if none exist.
        analyzes_notes: The same for `analyze`.
        polyphonic: Whether `measure` takes mixtures. If not, training gives it isolated stems.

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

    needs_notes: bool = True
    analyzes_notes: bool = False
    polyphonic: bool = True

    def supports(self, task: Task) -> bool:
        """Whether it can ``separate``, ``analyze``, ``transcribe`` or ``measure``."""
        hooks = ("_separate", "_stems") if task == "separate" else (f"_{task}",)
        return any(getattr(type(self), hook) is not getattr(Model, hook) for hook in hooks)

    @_full_precision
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
        channels = checked_audio(audio, sample_rate)
        if start is not None:
            if not isinstance(start, Fit) or not start.audio.reshape(-1).equal(audio.reshape(-1)):
                raise InputError("start must be a fit of the same audio")
            return self.descend(replace(start, audio=audio), progress=progress)
        if notes is not None:
            notes.check_polyphony()
        fit = self._fit(channels, sample_rate, notes, dictionary, progress or no_progress)
        return replace(fit, audio=audio)

    def cost(self, fit: AnyFit) -> Tensor:
        """The scalar that fitting lowers. `descend` follows an override of it."""
        raise InputError(f"{type(self).__name__} has no cost")

    @_full_precision
    def descend(self, fit: AnyFit, steps: int = 100, *, progress: Progress | None = None) -> AnyFit:
        """The ``autograd`` solver: so many steps of Adam on `cost`. It never ends higher."""
        check_number("steps", steps, 1, whole=True)
        cost: Callable[..., Tensor] = self.cost
        given = [p for p in signature(cost).parameters.values() if p.default is p.empty]
        audio = [torch.atleast_2d(fit.audio)] * (len(given) > 1 and given[1].kind is given[0].kind)
        moves, costs = descend(  # an override of the form cost(fit, audio) gets the audio too
            lambda moves: cost(self._moved(fit, moves), *audio),
            self._step_sizes(fit),
            steps,
            progress,
        )
        return replace(self._moved(fit, moves), costs=costs)

    @_full_precision
    def stems(self, fit: AnyFit) -> Tensor:
        """What `separate` gives as its stems, ``[stems, *audio.shape]``."""
        stems = self._stems(fit)
        return stems[:, 0] if fit.audio.dim() == 1 else stems

    @_full_precision
    def separate(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None = None,
        *,
        dictionary: Dictionary | None = None,
        progress: Progress | None = None,
    ) -> Separation:
        """Split the audio into one stem per part of ``notes``, or into components."""
        notes, channels = self._checked_notes(notes), checked_audio(audio, sample_rate)
        result = self._separate(channels, sample_rate, notes, dictionary, progress or no_progress)
        return _shaped_as(audio, result)

    @_full_precision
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
        batch = [self._checked_notes(some) for some in notes or [None] * len(recordings)]
        channels, groups = checked_batch(recordings, sample_rate), defaultdict(list)
        for index, (audio, some) in enumerate(zip(channels, batch, strict=True)):
            key = self._batch_key(sample_rate, some)
            layout = index if key is None else (len(audio), audio.dtype, audio.device)
            groups[key, layout].append(index)
        results: dict[int, Separation] = {}
        for (key, _), group in groups.items():
            done, share = len(results) / len(batch), len(group) / len(batch)
            told = part_of(progress or no_progress, done, done + share)
            if len(group) == 1:
                given = recordings[group[0]], sample_rate, notes[group[0]] if notes else None
                results[group[0]] = self.separate(*given, dictionary=dictionary, progress=told)
                continue
            some_audio, some_notes = [channels[i] for i in group], [batch[i] for i in group]
            found = self._separate_batch(some_audio, key, some_notes, dictionary, told)
            results |= {
                i: _shaped_as(recordings[i], one) for i, one in zip(group, found, strict=True)
            }
        return [results[index] for index in range(len(batch))]

    @_full_precision
    def analyze(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None = None,
        *,
        progress: Progress | None = None,
    ) -> Analysis:
        """Describe the audio in tables and figures."""
        channels = checked_audio(audio, sample_rate)
        return self._analyze(channels, sample_rate, notes, progress or no_progress)

    @_full_precision
    def transcribe(
        self,
        audio: Tensor,
        sample_rate: int,
        *,
        dictionary: Dictionary | None = None,
        progress: Progress | None = None,
    ) -> Transcription:
        """Find the notes."""
        channels = checked_audio(audio, sample_rate)
        return self._transcribe(channels, sample_rate, dictionary, progress or no_progress)

    @_full_precision
    def measure(
        self, audio: Tensor, sample_rate: int, notes: Notes, *, dictionary: Dictionary | None = None
    ) -> Templates:
        """Measure each note's partials. ``dictionary`` is what has been learned so far."""
        notes.check_polyphony()
        return self._measure(checked_audio(audio, sample_rate), sample_rate, notes, dictionary)

    def _checked_notes(self, notes: Notes | None) -> Notes:
        if notes is None and self.needs_notes:
            raise InputError(f"{type(self).__name__} needs notes to separate")
        notes = Notes.from_rows([]) if notes is None else notes
        notes.check_polyphony()
        return notes

    def _batch_key(self, sample_rate: int, notes: Notes) -> Hashable | None:
        """Recordings with equal keys go to ``_separate_batch`` together; with None, alone."""
        return None

    def _separate_batch(
        self,
        recordings: Sequence[Tensor],
        key: Any,
        batch: Sequence[Notes],
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> list[Separation]:
        raise NotImplementedError

    def _fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> AnyFit:
        raise InputError(f"{type(self).__name__} has nothing to fit")

    def _step_sizes(self, fit: AnyFit) -> Moves:
        """How far one step of `descend` may move each unknown, in its shape and type."""
        raise InputError(f"{type(self).__name__} has no autograd solver")

    def _moved(self, fit: AnyFit, moves: Moves) -> AnyFit:
        """The fit after such moves, which by default are added to the fields of their names."""
        return replace(fit, **{name: getattr(fit, name) + move for name, move in moves.items()})

    def _stems(self, fit: AnyFit) -> Tensor:
        """``[stems, channels, samples]``."""
        raise InputError(f"{type(self).__name__} cannot make stems of a fit")

    def _panels(self, fit: AnyFit) -> list[Panel]:
        """The figures of a separation."""
        return cost_panels(fit.costs)

    def _describe(self, fit: AnyFit) -> Mapping[str, Table]:
        """The tables of `Separation.describe`."""
        return {}

    def _held_out_cost(self, audio: Tensor, sample_rate: int, notes: Notes, hide: Hide) -> Tensor:
        """The mean cost of the bins that ``hide`` picks, under a fit that has not seen them."""
        raise InputError(
            f"{type(self).__name__} cannot hold bins out of its fit; use objective=si_sdr"
        )

    def _separate(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> Separation:
        """``notes`` may be empty, and may reach past either end of the audio."""
        if not self.supports("separate"):
            raise InputError(f"{type(self).__name__} cannot separate")
        if self.needs_notes and not len(notes):
            return nothing_separated(audio, notes)
        fit = self._fit(audio, sample_rate, notes, dictionary, progress)
        stems, parts = self.stems(fit), notes.parts if self.needs_notes else None
        return Separation(
            stems=stems,
            residual=audio - stems.sum(0),
            parts=parts,
            panels=self._panels(fit),
            describe=partial(self._describe, fit),
            fit=fit,
        )

    def _analyze(
        self, audio: Tensor, sample_rate: int, notes: Notes | None, progress: Progress
    ) -> Analysis:
        raise InputError(f"{type(self).__name__} cannot analyze")

    def _transcribe(
        self, audio: Tensor, sample_rate: int, dictionary: Dictionary | None, progress: Progress
    ) -> Transcription:
        raise InputError(f"{type(self).__name__} cannot transcribe")

    def _measure(
        self, audio: Tensor, sample_rate: int, notes: Notes, dictionary: Dictionary | None
    ) -> Templates:
        raise InputError(f"{type(self).__name__} cannot learn a dictionary")


def _shaped_as(audio: Tensor, result: Separation) -> Separation:
    if audio.dim() == 2:
        return result
    fit = replace(result.fit, audio=audio) if isinstance(result.fit, Fit) else result.fit
    return replace(result, stems=result.stems[:, 0], residual=result.residual[0], fit=fit)


def nothing_separated(audio: Tensor, notes: Notes) -> Separation:
    """Silent stems, with all of the audio in the residual."""
    stems = audio.new_zeros(len(notes.parts), *audio.shape)
    return Separation(stems=stems, residual=audio.clone(), parts=notes.parts)


def required(notes: Notes | None) -> Notes:
    """The notes of a model that cannot fit without any."""
    if notes is None or not len(notes):
        raise InputError("there are no notes to fit")
    return notes
