"""The notes of consecutive chunks as those of one recording."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchphase.dsp.chunks import Chunk
from torchphase.score import Notes
from torchphase.transcription.base import Candidates
from torchphase.transcription.features import FRAME_PERIOD

SEAM_GAP = 0.05
"""Two chunks' notes of one pitch are one note if both come this near to the seam, in seconds."""


def stitched(found: Sequence[tuple[Chunk, Candidates]]) -> Candidates:
    """Join what was found in each chunk, whose times count from that chunk's start."""
    pieces = [_owned(chunk, some) for chunk, some in found]
    notes = Notes.concatenated([piece.notes for piece in pieces])
    names = set.intersection(*(set(piece.traits()) for piece in pieces))
    traits = {name: torch.cat([piece.traits()[name] for piece in pieces]) for name in names}
    rolls = [piece.roll for piece in pieces if piece.roll is not None]
    onset = notes.onset.clone()
    offset = notes.offset.clone()
    kept = torch.ones_like(notes.part, dtype=torch.bool)
    first = 0
    for (chunk, _), piece in zip(found, pieces, strict=True):
        seam = chunk.own_start / chunk.sample_rate
        held = (kept & (offset > seam - SEAM_GAP))[:first].clone()
        for index in (first + (piece.notes.onset < seam + SEAM_GAP).nonzero()[:, 0]).tolist():
            alike = held & ((notes.pitch[:first] - notes.pitch[index]).abs() < 0.5)
            # A note that sounds through the seam goes on. One that starts there was heard twice.
            alike &= (onset[index] < seam - SEAM_GAP) | (onset[:first] > seam - 2 * SEAM_GAP)
            if alike.any():
                own = alike & (notes.part[:first] == notes.part[index])
                before = int((own if own.any() else alike).nonzero()[-1])
                offset[before] = offset[index]
                kept[index] = False
                held[before] = False
            else:
                onset[index] = onset[index].clamp(min=seam)
        first += len(piece)
    roll = torch.cat(rolls) if len(rolls) == len(pieces) else None
    whole = Candidates(replace(notes, onset=onset, offset=offset), **traits, roll=roll)[kept]
    return whole[whole.notes.order()]


def _owned(chunk: Chunk, found: Candidates) -> Candidates:
    """What reaches into the chunk's own span, cut at its end and in the recording's time."""
    start, end = chunk.own_start / chunk.sample_rate, chunk.own_end / chunk.sample_rate
    notes = found.notes.shifted(chunk.offset)
    roll = found.roll
    if roll is not None:
        frames = torch.arange(round(start / FRAME_PERIOD), round(end / FRAME_PERIOD), device="cpu")
        roll = roll[(frames - round(chunk.offset / FRAME_PERIOD)).clamp(0, len(roll) - 1)]
    cut = replace(found, notes=replace(notes, offset=notes.offset.clamp(max=end)), roll=roll)
    return cut[(notes.offset > start) & (notes.onset < end)]
