"""The vocabulary that all models share, and the checks of their input."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor, nn

from torchphase.errors import InputError
from torchphase.models.dictionary import Dictionary
from torchphase.models.results import Analysis, Separation, Templates, Transcription
from torchphase.score import Notes

MAX_CHANNELS = 64
SAMPLE_RATES = (1_000, 384_000)

Progress = Callable[[float], None]
"""Told the share of the work that is done, from 0 to 1."""

Task = Literal["separate", "analyze", "transcribe", "measure"]


class Model(nn.Module):
    """A signal model with its cost and solver. It holds settings, and no state of a recording.

    A subclass gives its differentiable synthesis as ``forward``, and overrides the hooks for the
    tasks it can do: ``_separate``, ``_analyze``, ``_transcribe`` or ``_measure``. The hooks get
    checked audio as ``[channels, samples]``. The public methods take that or ``[samples]``, in
    float32 or float64, and work on the audio's device.

    Attributes:
        needs_notes: Whether `separate` needs notes. The commands then transcribe if none exist.
        polyphonic: Whether `measure` takes mixtures. If not, training gives it isolated stems.
    """

    needs_notes: bool = True
    polyphonic: bool = True

    def supports(self, task: Task) -> bool:
        return getattr(type(self), f"_{task}") is not getattr(Model, f"_{task}")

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
        if notes is None:
            if self.needs_notes:
                raise InputError(f"{type(self).__name__} needs notes to separate")
            notes = Notes.from_rows([])
        notes.check_polyphony()
        channels = checked_audio(audio, sample_rate)
        result = self._separate(channels, sample_rate, notes, dictionary, progress or no_progress)
        if audio.dim() == 1:
            return replace(result, stems=result.stems[:, 0], residual=result.residual[0])
        return result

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

    def measure(
        self, audio: Tensor, sample_rate: int, notes: Notes, *, dictionary: Dictionary | None = None
    ) -> Templates:
        """Measure each note's partials. ``dictionary`` is what has been learned so far."""
        notes.check_polyphony()
        return self._measure(checked_audio(audio, sample_rate), sample_rate, notes, dictionary)

    def _separate(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> Separation:
        """``notes`` may be empty, and may reach past either end of the audio."""
        raise InputError(f"{type(self).__name__} cannot separate")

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


def check_format(channels: int, sample_rate: int) -> None:
    """Raise if audio is past the limits on channels or sample rate."""
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"the audio has {channels} channels; the limit is {MAX_CHANNELS}")
    if not SAMPLE_RATES[0] <= sample_rate <= SAMPLE_RATES[1]:
        low, high = SAMPLE_RATES
        raise InputError(f"the sample rate of {sample_rate} Hz is outside {low} to {high} Hz")


def checked_audio(audio: Tensor, sample_rate: int) -> Tensor:
    """The audio as ``[channels, samples]``, once it is known to be usable."""
    if not isinstance(audio, Tensor) or audio.dtype not in (torch.float32, torch.float64):
        raise InputError("audio must be a float32 or float64 tensor")
    if audio.dim() not in (1, 2) or audio.numel() == 0:
        raise InputError(f"audio must be [samples] or [channels, samples], not {list(audio.shape)}")
    channels = torch.atleast_2d(audio)
    check_format(len(channels), sample_rate)
    if not channels.abs().amax().isfinite():
        raise InputError("the audio has NaN or infinite samples")
    return channels


def iterate(count: int, progress: Progress | None = None) -> Iterator[int]:
    """``range(count)`` for a solver's main loop, which reports progress after each pass.

    Passes are named ``torchphase.iteration`` in a profile. None may wait for the device.
    """
    for index in range(count):
        with torch.profiler.record_function("torchphase.iteration"):
            yield index
        if progress:
            progress((index + 1) / count)


def nothing_separated(audio: Tensor, notes: Notes) -> Separation:
    """Silent stems, with all of the audio in the residual."""
    stems = audio.new_zeros(len(notes.parts), *audio.shape)
    return Separation(stems=stems, residual=audio.clone(), parts=notes.parts)


def no_progress(share: float) -> None:
    """The `Progress` that tells nobody."""
