"""`separate`, `transcribe` and `analyze` on a recording of any length: the one inference path."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.engine.chunks import Chunk, Crossfade, in_chunks
from torchphase.engine.components import continued
from torchphase.io.audio import Recording
from torchphase.models import Analysis, ComplexBasis, Dictionary, Model, Separation, Transcription
from torchphase.models.base import Progress, no_progress
from torchphase.models.results import Panel, Table, Templates
from torchphase.score.notes import Notes, Row
from torchphase.score.voices import group_voices, voice_names

TIME_COLUMNS = ("time", "start", "end", "onset", "offset")
NOTE_MARGIN = 0.3
"""Seconds outside a chunk within which a note may still be heard in it."""

SEAM_GAP = 0.05
"""Two chunks' notes of one pitch are one note if both come this near to the seam, in seconds."""

SURE = 100.0
"""Log odds at which no note is left out when voices are regrouped."""

Names = tuple[str, ...] | None
SomeNotes = TypeVar("SomeNotes", Notes, Notes | None)


@dataclass
class Findings:
    """The chunks' tables, joined, and the first chunk's figures."""

    tables: dict[str, list[Table]] = field(default_factory=dict)
    panels: list[Panel] = field(default_factory=list)

    def add(self, chunk: Chunk, result: Analysis) -> None:
        for name, table in result.tables.items():
            self.tables.setdefault(name, []).append(table if chunk.whole else _owned(chunk, table))
        if chunk.start == chunk.own_start:
            note = "" if chunk.whole else f" (first {chunk.end / chunk.sample_rate:.0f} s)"
            self.panels += [replace(panel, title=panel.title + note) for panel in result.panels]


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
    """A model, and how to run it."""

    model: Model
    dictionary: Dictionary | None = None
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    chunk: float = 60.0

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

        def work(audio: Tensor, chunk: Chunk, told: Progress) -> Separation:
            return self.model.separate(
                audio,
                chunk.sample_rate,
                _heard(notes, chunk),
                dictionary=self.dictionary,
                progress=told,
            )

        seams = Crossfade()
        for chunk, result in in_chunks(recording, self.chunk, self.device, work, progress):
            findings.add(chunk, result)
            parts, stems = result.parts, result.stems.cpu()
            del result
            if parts is None and seams.tail is not None:
                seams.tail, stems = continued(seams.tail, seams.head(chunk, stems), stems)
            yield parts, seams.add(chunk, stems)

    def stems(self, recording: Recording, notes: Notes | None) -> tuple[Names, Tensor]:
        """`separate` with the stems whole, in memory."""
        names, pieces = zip(*self.separate(recording, notes, Findings()), strict=True)
        padded = [pad(piece, (0, 0, 0, 0, 0, len(pieces[-1]) - len(piece))) for piece in pieces]
        return names[0], torch.cat(padded, -1)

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
        self, recording: Recording, findings: Findings, progress: Progress = no_progress
    ) -> Notes:
        def work(audio: Tensor, chunk: Chunk, told: Progress) -> Transcription:
            return self.model.transcribe(
                audio, chunk.sample_rate, dictionary=self.dictionary, progress=told
            )

        rows: list[Row] = []
        casts: dict[tuple[str, ...], None] = {}
        for chunk, result in in_chunks(recording, self.chunk, self.device, work, progress):
            findings.add(chunk, result)
            casts[result.notes.parts] = None
            _join_notes(rows, chunk, result.notes.shifted(chunk.offset))
        notes = Notes.from_rows(rows, parts=[part for cast in casts for part in cast])
        if sum(map(bool, casts)) > 1 and notes.parts == voice_names(len(notes.parts)):
            # Chunks that heard different numbers of voices mean different things by one name.
            return group_voices(notes, torch.full_like(notes.pitch, SURE))
        return notes


def _heard(notes: SomeNotes, chunk: Chunk) -> SomeNotes:
    if notes is None:
        return None
    end = chunk.end / chunk.sample_rate
    return (
        notes.excerpt(chunk.offset - NOTE_MARGIN, end).shifted(-NOTE_MARGIN)
        if chunk.start
        else notes.excerpt(0, end)
    )


def _join_notes(rows: list[Row], chunk: Chunk, notes: Notes) -> None:
    """Add a chunk's own notes to ``rows``. One that sounds through the seam goes on as it was."""
    seam, end = chunk.own_start / chunk.sample_rate, chunk.own_end / chunk.sample_rate
    held: Mapping[int, int] = {
        round(row[2]): i for i, row in enumerate(rows) if row[1] > seam - SEAM_GAP
    }
    for onset, offset, pitch, part in notes[(notes.offset > seam) & (notes.onset < end)]:
        if onset < seam - SEAM_GAP and round(pitch) in held:
            before = rows[held[round(pitch)]]
            rows[held[round(pitch)]] = (before[0], min(offset, end), *before[2:])
        elif (
            onset < seam + SEAM_GAP
            and round(pitch) in held
            and rows[held[round(pitch)]][0] > seam - SEAM_GAP
        ):
            rows[held[round(pitch)]] = (onset, min(offset, end), pitch, part)
        else:
            rows.append((max(onset, seam), min(offset, end), pitch, part))
