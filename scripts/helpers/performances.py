"""Performances with known timing that Bach10 lacks: piano, solo voice, applause, long pauses."""

import csv
import functools
import itertools
import random
from dataclasses import replace

import numpy as np
import torch
import torchaudio
from torch import Tensor

from scripts.helpers.material import data_root
from torchphase.data import Piece
from torchphase.dsp import hz_to_midi
from torchphase.io import load_audio
from torchphase.score import Notes

RATE = 22050
SCALE = (0, 2, 4, 5, 7, 9, 11)


def with_rubato(notes: Notes, seed: int, *, stretch: float = 1.2, depth: float = 0.25) -> Notes:
    """The notes at a tempo that wanders by about ``depth`` in its log, a new value every 1.5 s."""
    knots = np.arange(0, float(notes.offset.max()) + 3, 1.5)
    spans = 1.5 * stretch * np.exp(np.random.default_rng(seed).normal(0, depth, len(knots)))
    times = spans.cumsum() - spans[0] + 0.3
    onset, offset = (
        torch.from_numpy(np.interp(t, knots, times)) for t in (notes.onset, notes.offset)
    )
    return replace(notes, onset=onset, offset=offset)


def piano_study(seed: int, bars: int = 10) -> Piece:
    """A tune over broken or repeated chords, 7 notes a second, from the piano samples of tones/."""
    chance = random.Random(seed)
    rows = []

    def pitch(degree: int) -> int:
        return 48 + 12 * (degree // 7) + SCALE[degree % 7]

    tune = 16
    for bar in range(bars):
        root = chance.randrange(-3, 4)
        start = 1.2 * bar
        style = chance.random()
        for step in range(8):
            onset = start + 0.15 * step
            if style < 0.7:  # under the pedal
                degree = root + (0, 4, 7, 9)[step % 4]
                rows.append((onset, min(onset + 0.6, start + 1.2), pitch(degree), "left"))
            elif step % 2 == 0:
                rows += [(onset, onset + 0.3, pitch(root + up), "left") for up in (0, 4, 9)]
        cuts = [0, *sorted(chance.sample(range(1, 8), chance.randrange(1, 6))), 8]
        for first, last in itertools.pairwise(cuts):
            tune = min(22, max(13, tune + chance.choice((-2, -1, -1, 0, 1, 1, 2))))
            rows.append((start + 0.15 * first, start + 0.15 * last, pitch(tune), "right"))
    return on_piano(Notes.from_rows(rows), seed, f"study-{seed}")


def on_piano(score: Notes, seed: int, name: str) -> Piece:
    """The score played with rubato, uneven touch and slightly spread chords."""
    chance = random.Random(seed)
    rows = []
    played = with_rubato(score, seed)
    stems = torch.zeros(len(score.parts), 1, round((float(played.offset.max()) + 1) * RATE))
    for onset, offset, pitch, part in played:
        start = round((onset + chance.uniform(0, 0.02)) * RATE)
        tone = _piano_tone(round(pitch))[: round((offset - onset + 0.05) * RATE)]
        tone = tone * torch.linspace(len(tone) / 1100, 0, len(tone)).clamp(max=1)
        stems[score.parts.index(part), 0, start : start + len(tone)] += tone * chance.uniform(
            0.4, 1
        )
        rows.append((start / RATE, start / RATE + offset - onset, pitch, part))
    return Piece(name, stems.sum(0), RATE, Notes.from_rows(rows, parts=score.parts), stems, score)


@functools.cache
def _piano_tone(pitch: int) -> Tensor:
    path = min(data_root().glob("tones/piano-*"), key=lambda p: abs(int(p.stem[6:]) - pitch))
    tone, rate = load_audio(path)
    ratio = 2 ** ((pitch - int(path.stem[6:])) / 12) * rate / RATE
    tone = torchaudio.functional.resample(tone[0], round(400 * ratio), 400)
    return 0.03 * tone / tone.std()


def song() -> Piece:
    """vocadito's clip. Its score is the first annotator's notes in semitones, at other tempi."""
    audio, rate = load_audio(data_root() / "vocadito" / "vocadito_1.flac")
    with (data_root() / "vocadito" / "vocadito_1_notesA1.csv").open() as file:
        table = [[float(value) for value in row] for row in csv.reader(file)]
    notes = Notes.from_rows(
        (onset, onset + length, round(float(hz_to_midi(torch.tensor(hz)))), "voice")
        for onset, hz, length in table
    )
    return Piece("song", audio, rate, notes, audio[None], with_rubato(notes, 0, stretch=0.8))


def solo(piece: Piece, part: int) -> Piece:
    assert piece.stems is not None
    assert piece.score is not None
    notes, score = (both[both.part == part] for both in (piece.notes, piece.score))
    return replace(piece, audio=piece.stems[part], notes=notes, score=score, stems=None)


def detuned(piece: Piece, cents: float) -> Piece:
    """Played back at another speed."""
    rate = round(piece.sample_rate * 2 ** (cents / 1200))
    ratio = piece.sample_rate / rate
    notes = piece.notes
    notes = replace(notes, onset=notes.onset * ratio, offset=notes.offset * ratio)
    return replace(piece, sample_rate=rate, notes=notes)


def with_applause(piece: Piece, seed: int, seconds: float = 12.0) -> Piece:
    """Clapping twice as loud as the music, then 3 s of silence, mirrored after the music."""
    generator = torch.Generator().manual_seed(seed)
    rate = piece.sample_rate
    length = round(seconds * rate)
    time = torch.arange(round(0.03 * rate)) / rate
    claps = torch.zeros(length)
    for _ in range(12):  # pairs of hands, each with its own resonance
        hz = 600 + 1800 * torch.rand(1, generator=generator)
        clap = torch.sin(2 * torch.pi * hz * time) + torch.randn(len(time), generator=generator)
        hits = (torch.rand(length, generator=generator) < 5 / rate).float()
        claps += torchaudio.functional.fftconvolve(hits, clap * torch.exp(-time / 0.006))[:length]
    lead = torch.cat([claps * 2 * piece.audio.std() / claps.std(), torch.zeros(3 * rate)])[None]
    audio = torch.cat([lead, piece.audio, lead.roll(3 * rate, 1)], 1)
    return replace(piece, audio=audio, notes=piece.notes.shifted(seconds + 3), stems=None)


def joined(pieces: list[Piece], pause: float) -> Piece:
    """One after another, with ``pause`` seconds between them that the score does not have."""
    rate = pieces[0].sample_rate
    played = []
    written = []
    position = 0.0
    bar = 0.0
    for piece in pieces:
        assert piece.score is not None
        played += list(piece.notes.shifted(position))
        written += list(piece.score.shifted(bar - float(piece.score.onset.min())))
        position += (piece.audio.shape[-1] + round(pause * rate)) / rate
        bar = max(row[1] for row in written)
    gap = (0, round(pause * rate))
    audio = torch.cat([torch.nn.functional.pad(piece.audio, gap) for piece in pieces], 1)
    return Piece("joined", audio, rate, Notes.from_rows(played), None, Notes.from_rows(written))


def clip(piece: Piece, start: float, seconds: float) -> Piece:
    """A few seconds, with a score of the notes that sound for 0.1 s or more in them."""
    notes = piece.notes.excerpt(start + 0.1, start + seconds - 0.1).shifted(0.1)
    notes = replace(notes, onset=notes.onset.clamp(min=0), offset=notes.offset.clamp(max=seconds))
    audio = piece.audio[:, round(start * piece.sample_rate) :][
        :, : round(seconds * piece.sample_rate)
    ]
    score = with_rubato(notes, 1, stretch=0.8, depth=0.15)
    return replace(piece, audio=audio, notes=notes, score=score, stems=None)


def with_drums(piece: Piece, seed: int) -> Piece:
    """Bass drum and snare in a time of their own, as loud as the music."""
    generator = torch.Generator().manual_seed(seed)
    rate = piece.sample_rate
    time = torch.arange(round(0.37 * rate)) / rate
    kick = torch.sin(2 * torch.pi * (55 * time - 3 * torch.exp(-time / 0.03)))
    snare = torch.randn(len(time), generator=generator) + torch.sin(2 * torch.pi * 190 * time)
    bar = torch.cat([kick * torch.exp(-time / 0.12), snare * torch.exp(-time / 0.06)])
    drums = bar.repeat(piece.audio.shape[-1] // len(bar) + 1)[: piece.audio.shape[-1]]
    return replace(piece, audio=piece.audio + drums * piece.audio.std() / drums.std(), stems=None)


def by_telephone(piece: Piece) -> Piece:
    """At 8 kHz, with nothing below 300 Hz."""
    audio = torchaudio.functional.resample(piece.audio, piece.sample_rate, 8000)
    spectrum = torch.fft.rfft(audio) * (torch.fft.rfftfreq(audio.shape[-1], 1 / 8000) > 300)
    audio = torch.fft.irfft(spectrum, audio.shape[-1])
    return replace(piece, audio=audio, sample_rate=8000, stems=None)
