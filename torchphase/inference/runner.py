"""`separate`, `transcribe` and `analyze` on a recording of any length: the one inference path."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, repeat
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.chunks import (
    CONTEXT,
    Chunk,
    Crossfade,
    in_chunks,
    in_passes,
    longest_chunk,
    to_device,
)
from torchphase.dsp.waveform import checked_batch
from torchphase.errors import InputError
from torchphase.inference.components import continued, renumbered
from torchphase.inference.threads import side_by_side
from torchphase.io.audio import Recording
from torchphase.memory import shed_memory
from torchphase.models import Analysis, ComplexBasis, Dictionary, Model, Separation, Transcription
from torchphase.models.base import BYTES_PER_SAMPLE, are_built_in
from torchphase.models.results import Curves, Panel, Series, Table
from torchphase.optim.precision import full_precision
from torchphase.priors.dictionary import Templates
from torchphase.progress import Progress, no_progress
from torchphase.score.alignment.recording import aligned
from torchphase.score.intonation import Intonation, played_figures
from torchphase.score.notes import Notes
from torchphase.transcription.ensemble import Ensemble
from torchphase.transcription.hearing import Heard, in_parts, voice_names
from torchphase.transcription.stitching import stitched

TIME_COLUMNS = ("time", "start", "end", "onset", "offset")
NOTE_MARGIN = 0.3
"""Seconds outside a chunk within which a note may still be heard in it."""

EXCERPTS, EXCERPT, CHORDAL = 3, 4.0, 0.3
"""A recording has chords if they fill this share of the notes' time in so many spans of seconds."""

SHORTEST_FOR_ROOM = 2 * CONTEXT
"""Seconds. A chunk that answered for less would spend most of its memory on its context."""

SHORTEST_IN_PAIRS = 25.0
"""Seconds. In shorter chunks a note learns from too few others of its pitch."""

SHED_SHARE = 0.8
"""A process that holds this share of the budget between passes hands back what it has freed."""

BYTES_TO_HEAR = 4e6
"""What the transcriber takes for each second of a pass, roughly."""


Names = tuple[str, ...] | None
SomeNotes = TypeVar("SomeNotes", Notes, Notes | None)


@dataclass
class Findings:
    """The chunks' tables, and the first chunk's figures.

    If ``described`` is not None, it collects the tables of `Separation.describe`.
    """

    tables: dict[str, list[Table]] = field(default_factory=dict)
    panels: list[Panel] = field(default_factory=list)
    described: dict[str, list[Table]] | None = None

    def add(self, chunk: Chunk, result: Analysis) -> None:
        _collect(self.tables, chunk, result.tables)
        if isinstance(result, Separation) and self.described is not None:
            described = dict(result.describe())
            if "stems" in described:  # the chunks' estimates are weighted by their energy
                energy = torch.linalg.vector_norm(result.stems, dim=(1, 2)).double().square()
                described["stems"] = {**described["stems"], "energy": energy}
            _collect(self.described, chunk, described)
        if chunk.start == chunk.own_start:
            note = "" if chunk.whole else f" (first {chunk.end / chunk.sample_rate:.0f} s)"
            self.panels += [replace(panel, title=panel.title + note) for panel in result.panels]


def _collect(pieces: dict[str, list[Table]], chunk: Chunk, tables: Mapping[str, Table]) -> None:
    for name, table in tables.items():
        pieces.setdefault(name, []).append(table if chunk.whole else _owned(chunk, table))


def _owned(chunk: Chunk, table: Table) -> Table:
    """The rows that a chunk answers for, in the recording's time."""
    columns: dict[str, Any] = dict(table)
    timed = [name for name in TIME_COLUMNS if name in columns]
    if not timed:
        rows = len(next(iter(columns.values()), ()))
        return {**columns, "chunk_start": [chunk.own_start / chunk.sample_rate] * rows}
    for name in timed:
        columns[name] = torch.as_tensor(columns[name], dtype=torch.float64).cpu() + chunk.offset
    keep = chunk.owns((columns[timed[0]] + columns[timed[-1]]) / 2).nonzero()[:, 0].tolist()
    return {
        name: values[keep] if isinstance(values, Tensor) else [values[row] for row in keep]
        for name, values in columns.items()
    }


@dataclass
class Runner:
    """A model, and how to run it: ``chunk`` is in seconds, and ``memory`` the GB for one pass."""

    model: Model
    dictionary: Dictionary | None = None
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    chunk: float = 60.0
    memory: float = 0.0

    def room(self, recording: Recording, notes: Notes | None) -> int:
        """How many samples of such a recording fit into one pass; 0 if that is not known."""
        if not self.model.shares_passes or (notes is None and self.model.needs_notes):
            return 0
        per_second = self.model._bytes_per_second(recording.sample_rate, recording.channels, notes)
        if notes is not None and self.device.type != "cpu":  # there, silent stems take room too
            per_second += 4 * recording.sample_rate * recording.channels * len(notes.parts)
        return int(1e9 * self.memory / per_second * recording.sample_rate)

    def chunk_for(self, recording: Recording, notes: Notes | None) -> float:
        """``chunk``, or fewer seconds if a pass has no room for so many.

        A CPU fits the chunks of a long recording in pairs, if those need not be very short.
        """
        room = self.room(recording, notes) / recording.sample_rate
        if not room:
            return self.chunk
        seconds = self.chunk
        if recording.duration > room:
            seconds = min(seconds, max(room - 2 * CONTEXT, SHORTEST_FOR_ROOM))
        seconds = longest_chunk(recording, seconds) / recording.sample_rate
        if recording.duration <= seconds or notes is None or not self._works_in_threads():
            return seconds
        two_to_a_pass = room / 2 - 2 * CONTEXT
        paired = _paired_chunk(recording, max(min(seconds, two_to_a_pass), 1))
        return paired if paired >= SHORTEST_IN_PAIRS else seconds

    def separate_whole(
        self, recordings: Sequence[Recording], notes: Sequence[Notes | None], progress: Progress
    ) -> list[Separation]:
        """Recordings of one sample rate, each in one chunk. Their stems come to the CPU."""
        chunks = [Chunk.of(recording) for recording in recordings]
        audio = [to_device(each.read(0, each.length), self.device) for each in recordings]
        results = self._separate_all(audio, chunks, progress, notes)
        stems = [result.stems.to("cpu", non_blocking=True) for result in results]
        if self.device.type == "cuda":
            torch.cuda.current_stream(self.device).synchronize()
        return [replace(result, stems=own) for result, own in zip(results, stems, strict=True)]

    def _separate_all(
        self,
        audio: list[Tensor],
        chunks: list[Chunk],
        progress: Progress,
        notes: Iterable[Notes | None],
    ) -> list[Separation]:
        if self.memory:
            shed_memory(SHED_SHARE * self.memory)
        heard = [_heard(some, chunk) for chunk, some in zip(chunks, notes, strict=False)]

        def work(some: slice) -> list[Separation]:
            return self.model.separate_batch(
                audio[some],
                chunks[0].sample_rate,
                heard[some],
                dictionary=self.dictionary,
                progress=no_progress if some.start else progress,
            )

        if not self._works_in_threads():
            return work(slice(None))
        return list(chain.from_iterable(side_by_side(work, len(audio))))

    def _works_in_threads(self) -> bool:
        on_cpu = self.device.type == "cpu"
        return on_cpu and self.model.shares_passes and are_built_in(self.model.modules())

    def hearing_load(self, recording: Recording) -> float:
        """The share of a pass of the transcriber that it takes. At 1 or more it goes alone."""
        if not self.model._makes_drafts() or not self.memory:
            return 1.0
        audio = BYTES_PER_SAMPLE * recording.channels * recording.length
        return (audio + BYTES_TO_HEAR * recording.duration) / (1e9 * self.memory)

    def drafts(self, recordings: Sequence[Recording]) -> list[Transcription]:
        """For `transcribe`: the candidates of recordings of one sample rate, each in one chunk."""
        audio = [to_device(each.read(0, each.length), self.device) for each in recordings]
        return self._drafts(audio, recordings[0].sample_rate)

    @full_precision
    def _drafts(self, audio: Sequence[Tensor], sample_rate: int) -> list[Transcription]:
        return self.model._drafts(checked_batch(audio, sample_rate), sample_rate, self.dictionary)

    def transcriber(self) -> "Runner":
        """This runner if its model can find notes, and else one with the default model."""
        return self if self.model.supports("transcribe") else replace(self, model=ComplexBasis())

    def separate(
        self,
        recording: Recording,
        notes: Notes | None,
        findings: Findings,
        progress: Progress = no_progress,
    ) -> Iterator[tuple[Names, Tensor]]:
        """The parts' names and consecutive pieces of their stems, on the CPU.

        The number of unnamed components may grow from piece to piece.
        """
        work = partial(self._separate_all, notes=repeat(notes))
        seconds = self.chunk_for(recording, notes)
        room = self.room(recording, notes)
        if self._works_in_threads():  # a pass takes whole pairs of chunks
            span = longest_chunk(recording, seconds) + 2 * round(CONTEXT * recording.sample_rate)
            room -= room % (2 * span)
        seams = Crossfade()
        for chunk, result in in_passes(recording, seconds, self.device, work, progress, room):
            parts = result.parts
            stems = result.stems.cpu()
            if parts is None and seams.tail is not None:
                seams.tail, stems, order = continued(seams.tail, seams.head(chunk, stems), stems)
                result = replace(result, tables=renumbered(result.tables, order))
            findings.add(chunk, result)
            del result
            yield parts, seams.add(chunk, stems)
            del stems  # or they would stay through the next pass

    def stems(self, recording: Recording, notes: Notes | None) -> tuple[Names, Tensor]:
        """`separate` with the stems whole, in memory."""
        names, pieces = zip(*self.separate(recording, notes, Findings()), strict=True)
        padded = [pad(piece, (0, 0, 0, 0, 0, len(pieces[-1]) - len(piece))) for piece in pieces]
        return names[0], torch.cat(padded, -1)

    def note_changes(self, recording: Recording, notes: Notes, retune: float) -> Tensor:
        """What the notes' ``shift`` and ``gain``, and retuning by that share, add to each stem."""
        if not isinstance(model := self.model, ComplexBasis):
            raise InputError("retune, and the columns shift and gain, need model=complex_basis")
        tunings: list[float] = []  # the first chunk's holds throughout, so that no seam is a step

        def work(audio: Tensor, chunk: Chunk, told: Progress) -> Tensor:
            if not len(heard := _heard(notes, chunk)):
                return audio.new_zeros(len(notes.parts), *audio.shape)
            fit = edited = model.fit(audio, chunk.sample_rate, heard, dictionary=self.dictionary)
            cents = played_figures(heard, [model.make_tables(fit)["performance"]])["cents"]
            if not tunings:
                tunings.append(Intonation.of(heard.onset, heard.offset, cents).tuning)
            shifts = heard.column("shift") + retune * (tunings[0] - cents) / 100
            for index, gain in enumerate(heard.column("gain").tolist()):
                if gain or shifts[index]:
                    shift = float(shifts[index].clamp(-48, 48))
                    edited = edited.relevelled(index, gain).transposed(index, shift)
            return model.render(edited)[:-1] - model.stems(fit)

        seams = Crossfade()
        found = in_chunks(recording, self.chunk, self.device, work, no_progress)
        return torch.cat([seams.add(chunk, change.cpu()) for chunk, change in found], -1)

    def hears_chords(self, recording: Recording) -> bool:
        """Whether several notes sound for much of the time, in a few excerpts."""
        span = round(EXCERPT * recording.sample_rate)
        sounding = 0
        several = 0
        for start in range(0, recording.length, max(span, recording.length // EXCERPTS + 1)):
            audio = to_device(recording.read(start, start + span), self.device)
            notes = self.model.transcribe(audio, recording.sample_rate).notes
            notes = notes[notes.column("confidence") > 0.6]
            time = torch.arange(0, EXCERPT, 0.02)[:, None]
            count = ((notes.onset < time) & (time < notes.offset - 0.15)).sum(1)
            sounding += int((count > 0).sum())
            several += int((count > 1).sum())
        return several > CHORDAL * sounding

    def measure(self, recording: Recording, notes: Notes) -> Iterator[Templates]:
        """Each note's partials, from the chunk that holds its middle."""

        def work(audio: Tensor, chunk: Chunk, told: Progress) -> Templates:
            heard = _heard(notes, chunk)
            return self.model.measure(audio, chunk.sample_rate, heard, dictionary=self.dictionary)

        for chunk, found in in_chunks(recording, self.chunk, self.device, work, no_progress):
            own = chunk.owns((found.notes.onset + found.notes.offset) / 2 + chunk.offset)
            yield Templates(found.notes[own], found.partials.cpu()[own], found.trust.cpu()[own])

    def analyze(
        self,
        recording: Recording,
        notes: Notes | None,
        findings: Findings,
        progress: Progress = no_progress,
    ) -> None:
        def work(audio: Tensor, chunk: Chunk, told: Progress) -> Analysis:
            return self.model.analyze(audio, chunk.sample_rate, _heard(notes, chunk), progress=told)

        for chunk, result in in_chunks(recording, self.chunk, self.device, work, progress):
            findings.add(chunk, result)

    def transcribe(
        self,
        recording: Recording,
        findings: Findings,
        progress: Progress = no_progress,
        ensemble: Ensemble = None,
        examples: Notes | None = None,
        draft: Transcription | None = None,
    ) -> Heard:
        """Chunks are heard one by one, and their notes are given to the players all at once.

        A recording that `drafts` has heard brings its ``draft``.
        """

        def work(audio: Tensor, chunk: Chunk, told: Progress) -> Transcription:
            if not self.model._makes_drafts():
                return self.model.transcribe(
                    audio, chunk.sample_rate, dictionary=self.dictionary, progress=told
                )
            (result,) = self._drafts([audio], chunk.sample_rate)
            told(1.0)
            return result

        found = []
        chunks = in_chunks(recording, self.chunk, self.device, work, progress)
        for chunk, result in chunks if draft is None else [(Chunk.of(recording), draft)]:
            findings.add(chunk, result)
            found.append((chunk, result.heard()))
        asked = ensemble is not None or examples is not None
        if len(found) == 1 and not asked:
            return found[0][1].given_to(None, None, self.dictionary)
        whole = stitched([(chunk, heard.choices()) for chunk, heard in found])
        casts = {heard.notes.parts for _, heard in found} - {()}
        # Chunks that heard different numbers of voices mean different things by one name.
        renamed = len(casts) > 1 and whole.notes.parts == voice_names(len(whole.notes.parts))
        if asked or renamed or any(heard.candidates is not None for _, heard in found):
            return in_parts(whole, ensemble, examples, self.dictionary)
        return Heard(whole.notes)

    def align(
        self,
        name: object,
        recording: Recording,
        score: Notes,
        findings: Findings,
        correct: bool = False,
        keep: Collection[str] = (),
    ) -> Notes:
        """The score's notes where they are played. ``name`` stands before what is logged."""
        notes, written = aligned(name, recording, score, self.chunk, self.device, correct, keep)
        series = [
            Series(part, notes.onset[own], written.onset[own], "points")
            for index, part in enumerate(notes.parts)
            if (own := notes.part == index).any()
        ]
        labels = "Alignment: each onset", "time (s)", "time in the score (s)"
        findings.panels.append(Curves(*labels, series))
        return Notes.from_rows(notes, parts=notes.parts)


def _paired_chunk(recording: Recording, most: float) -> float:
    """Seconds, up to ``most``, that cut the recording into the least even number of chunks."""
    pairs = math.ceil(recording.duration / 2 / most)
    return (recording.length // (2 * pairs) + 1) / recording.sample_rate


def _heard(notes: SomeNotes, chunk: Chunk) -> SomeNotes:
    if notes is None:
        return None
    end = chunk.end / chunk.sample_rate
    margin = NOTE_MARGIN if chunk.start else 0.0
    return notes.excerpt(chunk.offset - margin, end).shifted(-margin)
