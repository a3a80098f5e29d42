"""Timing a score to a recording of any length: warped as a whole, then refined in chunks."""

import logging
from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp.chunks import Chunk, Source, in_chunks
from torchphase.progress import Progress, no_progress
from torchphase.score.alignment.aligner import align_peaks
from torchphase.score.alignment.peaks import Peaks
from torchphase.score.alignment.refinement import SHORTEST, refine_notes
from torchphase.score.checking import part_transpositions, transposed, transposition_message
from torchphase.score.notes import Notes

log = logging.getLogger(__name__)


def aligned(
    name: object,
    recording: Source,
    score: Notes,
    chunk: float,
    device: torch.device,
    correct: bool = False,
    keep: Collection[str] = (),
) -> tuple[Notes, Notes]:
    """The score's notes where they are played, and the same notes where they are written.

    Args:
        name: Stands before what is logged.
        recording: The audio.
        score: At any tempo.
        chunk: The seconds that are refined at once.
        device: Where that is done.
        correct: Whether to transpose the score, or parts of it, to the recording.
        keep: Parts that are never transposed.
    """

    def read(start: int, end: int) -> Tensor:
        return recording.read(start, end).to(device)

    peaks = Peaks.read(read, recording.length, recording.sample_rate)
    alignment = align_peaks(peaks, score, transposing=correct and not keep)
    if correct and (moved := part_transpositions(peaks, alignment.notes, keep)):
        for part, count in moved.items():
            log.info("%s: %s", name, transposition_message(part, count))
        alignment = align_peaks(peaks, transposed(score, moved), transposing=not keep)
    notes = (
        alignment.notes
        if alignment.as_written
        else _refined(recording, alignment.notes, chunk, device)
    )
    log.info(
        "%s: %s %d notes from %.1f to %.1f s; the tuning is %+d cents",
        name,
        "kept the written times of" if alignment.as_written else "aligned",
        *(len(notes), notes.onset.min(), notes.offset.max(), round(alignment.tuning)),
    )
    for remark in alignment.remarks:
        log.info("%s: %s", name, remark)
    for warning in alignment.warnings:
        log.warning("%s: %s", name, warning)
    return notes, alignment.written


def _refined(recording: Source, notes: Notes, seconds: float, device: torch.device) -> Notes:
    """A note's onset comes from the chunk that owns it, and its offset from the one it ends in."""
    onset, offset = notes.onset.clone(), notes.offset.clone()

    def work(audio: Tensor, chunk: Chunk, told: Progress) -> tuple[Tensor, Notes]:
        near = (offset > chunk.offset) & (notes.onset < chunk.end / chunk.sample_rate)
        given = replace(notes, offset=offset)[near].shifted(-chunk.offset)
        found = refine_notes(audio, chunk.sample_rate, given).shifted(chunk.offset)
        return near.nonzero()[:, 0], found

    ended = torch.zeros_like(onset, dtype=torch.bool)
    for chunk, (index, found) in in_chunks(recording, seconds, device, work, no_progress):
        begins = chunk.owns(notes.onset[index])
        onset[index[begins]] = found.onset[begins]
        over = (found.offset < chunk.own_end / chunk.sample_rate) | (chunk.own_end == chunk.end)
        ends = over & ~ended[index]
        offset[index[ends]] = found.offset[ends]
        ended[index[ends]] = True
    return replace(notes, onset=onset, offset=offset.maximum(onset + SHORTEST))
