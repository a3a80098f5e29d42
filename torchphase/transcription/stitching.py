"""The notes of consecutive chunks as those of one recording."""

from collections.abc import Iterable, Mapping

import torch

from torchphase.dsp.chunks import Chunk
from torchphase.score.notes import Notes, Row
from torchphase.transcription.voices import group_voices, voice_names

SEAM_GAP = 0.05
"""Two chunks' notes of one pitch are one note if both come this near to the seam, in seconds."""


SURE = 100.0
"""Log odds at which no note is left out when voices are regrouped."""


def stitched(found: Iterable[tuple[Chunk, Notes]]) -> Notes:
    """Join what was found in each chunk, whose times count from that chunk's start."""
    rows: list[Row] = []
    casts: dict[tuple[str, ...], None] = {}
    for chunk, notes in found:
        casts[notes.parts] = None
        _join_notes(rows, chunk, notes.shifted(chunk.offset))
    notes = Notes.from_rows(rows, parts=[part for cast in casts for part in cast])
    if sum(map(bool, casts)) > 1 and notes.parts == voice_names(len(notes.parts)):
        # Chunks that heard different numbers of voices mean different things by one name.
        return group_voices(notes, torch.full_like(notes.pitch, SURE))
    return notes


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
