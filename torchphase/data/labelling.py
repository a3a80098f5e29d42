"""Notes for isolated stems that come without any, from the shipped transcriber."""

import hashlib
import os
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from torchphase.dsp.chunks import Chunk, in_chunks
from torchphase.errors import blaming
from torchphase.io import load_notes, save_notes
from torchphase.io.audio import AudioFile, Recording
from torchphase.io.ownership import digest
from torchphase.io.weights import weights_digest
from torchphase.models import ComplexBasis
from torchphase.progress import Progress, no_progress
from torchphase.score import Notes
from torchphase.transcription import Candidates
from torchphase.transcription.stitching import stitched

CHUNK, FRAME, RELEASE = 60.0, 0.02, 0.1
"""Seconds: that are heard at once, in which energy is measured, and for which a note rings on."""

SURE, PITCHED = 0.5, 0.5
"""A stem is pitched if notes of at least that confidence cover this share of its energy."""

_UNPITCHED = re.compile(r"drum|percussion|\b(perc|kick|snare|hi ?hat|toms?|cymbals?)\b", re.I)


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchphase", "notes")


def label(stem: Path, name: str, folder: Path) -> Path | None:
    """The table of a stem's notes in the cache ``folder``, or None if the stem is unpitched."""
    if _UNPITCHED.search(name.replace("_", " ")):
        return None
    key = hashlib.sha256(f"{digest(stem)} {_transcriber_digest()}".encode()).hexdigest()
    if not (table := folder / f"{key[:32]}.csv").exists():
        file = AudioFile(stem)
        with blaming(stem), torch.no_grad():
            notes = _pitched_notes(
                file.read(0, file.length).mean(0, keepdim=True), file.sample_rate
            )
        with blaming(folder):
            folder.mkdir(parents=True, exist_ok=True)
        save_notes(table, notes)
    return table if len(load_notes(table)) else None


@cache
def _transcriber_digest() -> str:
    return weights_digest(ComplexBasis().transcriber)


def _pitched_notes(audio: Tensor, sample_rate: int) -> Notes:
    def hear(excerpt: Tensor, chunk: Chunk, told: Progress) -> Candidates:
        return ComplexBasis().transcribe(excerpt, sample_rate).heard().choices()

    recording = Recording.of(audio, sample_rate)
    notes = stitched(list(in_chunks(recording, CHUNK, audio.device, hear, no_progress))).notes
    notes = notes[notes.column("confidence") >= SURE]
    size = round(FRAME * sample_rate)
    energy = audio[0, : audio.shape[1] // size * size].view(-1, size).square().sum(1)
    time = (torch.arange(len(energy)) + 0.5) * size / sample_rate
    begun = torch.searchsorted((notes.onset - FRAME).sort().values, time.double())
    ended = torch.searchsorted((notes.offset + RELEASE).sort().values, time.double())
    if energy[begun > ended].sum() <= PITCHED * energy.sum():
        return Notes.from_rows([])
    return replace(notes, confidence=None)
