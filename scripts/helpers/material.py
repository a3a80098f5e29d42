"""Mixtures unlike Bach10, and the faults of real use, for measuring and tuning."""

import csv
import itertools
import os
import random
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
import torchaudio
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from torchphase.cli.entry import config_folder
from torchphase.cli.instantiation import build
from torchphase.data import Augmentation, Bach10, Piece, Stems, effects
from torchphase.dsp import hz_to_midi
from torchphase.io import load_audio
from torchphase.score import Notes
from torchphase.score.instruments import instruments_of

TRAINED_ON = ("01", "02", "04", "choir/quartet_1")
"""How the names of the pieces start that the shipped weights learned from."""


def data_root() -> Path:
    """The real recordings, as docs/results.md lays them out."""
    if "TORCHPHASE_DATA" not in os.environ:
        raise SystemExit("set TORCHPHASE_DATA to the folder that holds bach10/, tones/ and guitar/")
    return Path(os.environ["TORCHPHASE_DATA"])


def not_trained_on(pieces: list[Piece]) -> list[Piece]:
    return [piece for piece in pieces if not piece.name.startswith(TRAINED_ON)]


def chords(seed: int, *, count: int = 6, with_piano: bool = True) -> Piece:
    """Three instruments from tones/ playing triads, each tone retuned by up to 3 semitones."""
    chance = random.Random(seed)
    folder = data_root() / "tones"
    with (folder / "index.csv").open() as file:
        index = [row for row in csv.DictReader(file) if int(row["pitch"]) <= 83]
    others = sorted({row["instrument"] for row in index} - {"piano"})
    parts = ["piano", *chance.sample(others, 2)] if with_piano else chance.sample(others, 3)
    rate = 44100
    rows = []
    stems = torch.zeros(len(parts), 1, round((count * 0.9 + 0.7) * rate))
    for number in range(count):
        root = chance.randrange(12)
        taken = set()
        for stem, part in zip(stems, parts, strict=True):
            row, pitch = chance.choice(
                [
                    (row, pitch)
                    for row in index
                    for pitch in range(int(row["pitch"]) - 3, int(row["pitch"]) + 4)
                    if row["instrument"] == part
                    and (pitch - root) % 12 in (0, 4, 7)
                    and pitch not in taken
                ]
            )
            taken.add(pitch)
            tone, tone_rate = load_audio(folder / row["file"])
            ratio = 2 ** ((pitch - int(row["pitch"])) / 12) * tone_rate / rate
            tone = torchaudio.functional.resample(tone[0], round(400 * ratio), 400)[
                : int(0.85 * rate)
            ]
            tone = tone * torch.linspace(len(tone) / 2500, 0, len(tone)).clamp(max=1)
            start = round((0.1 + number * 0.9 + chance.uniform(0, 0.04)) * rate)
            stem[0, start : start + len(tone)] += tone / tone.std() * chance.uniform(0.03, 0.06)
            rows.append((start / rate, (start + len(tone)) / rate - 0.03, pitch, part))
    return Piece(f"chords-{seed}", stems.sum(0), rate, Notes.from_rows(rows, parts=parts), stems)


def guitar_chord() -> Piece:
    """The three notes of guitar/, struck 0.1 s apart."""
    pitches = {"E2": 40, "Fs2": 42, "As2": 46}
    rows = []
    stems = []
    for number, (name, pitch) in enumerate(pitches.items()):
        tone, rate = load_audio(data_root() / "guitar" / f"{name}.flac")
        delay = round(0.1 * rate)
        stems.append(torch.nn.functional.pad(tone, (number * delay, (2 - number) * delay)))
        rows.append((0.1 * number, 0.1 * number + tone.shape[-1] / rate, pitch, name))
    stacked = torch.stack(stems)
    return Piece("guitar", stacked.sum(0), rate, Notes.from_rows(rows), stacked)


def reverberated(piece: Piece, seed: int, *, decay: float = 1.0, wet: float = 0.7) -> Piece:
    """Each stem through its own tail of decaying noise: ``decay`` s to −60 dB, ``wet`` in RMS."""
    assert piece.stems is not None
    time = torch.arange(round(decay * piece.sample_rate)) / piece.sample_rate
    noise = torch.randn(
        len(piece.stems), 1, len(time), generator=torch.Generator().manual_seed(seed)
    )
    response = noise * 10 ** (-3 * time / decay) * (time > 0.01)
    response = wet * response / response.norm(dim=-1, keepdim=True)
    response[..., 0] = 1
    stems = torchaudio.functional.fftconvolve(piece.stems, response)[..., : piece.stems.shape[-1]]
    return replace(piece, audio=stems.sum(0), stems=stems)


def jittered(notes: Notes, seed: int, seconds: float) -> Notes:
    """Every onset and offset moved by up to ``seconds`` either way."""
    chance = random.Random(seed)
    rows = []
    for onset, offset, pitch, part in notes:
        start = max(0.0, onset + chance.uniform(-seconds, seconds))
        rows.append(
            (start, max(start + 0.03, offset + chance.uniform(-seconds, seconds)), pitch, part)
        )
    return Notes.from_rows(rows, parts=notes.parts)


def excerpt(piece: Piece, start: float, seconds: float) -> Piece:
    assert piece.stems is not None
    first = round(start * piece.sample_rate)
    stems = piece.stems[..., first : first + round(seconds * piece.sample_rate)]
    notes = piece.notes.excerpt(start, start + seconds)
    return replace(piece, audio=stems.sum(0), stems=stems, notes=notes)


def unbalanced(piece: Piece, seed: int, decibels: float) -> Piece:
    """Each part louder or quieter by up to ``decibels``."""
    assert piece.stems is not None
    chance = random.Random(seed)
    gains = [10 ** (chance.uniform(-decibels, decibels) / 20) for _ in piece.stems]
    stems = piece.stems * torch.tensor(gains)[:, None, None]
    return replace(piece, audio=stems.sum(0), stems=stems)


def transposed(piece: Piece, semitones: float) -> Piece:
    """Played back faster or slower."""
    ratio = 2 ** (semitones / 12)
    notes = piece.notes
    times = {"onset": notes.onset / ratio, "offset": notes.offset / ratio}
    notes = replace(notes, pitch=notes.pitch + semitones, **times)
    return replace(piece, sample_rate=round(piece.sample_rate * ratio), notes=notes)


@cache
def bach10() -> list[Piece]:
    return list(Bach10(data_root() / "bach10"))


@cache
def ensembles() -> list[Piece]:
    """Those with several stems."""
    return [piece for piece in Stems(data_root() / "ensembles") if len(piece.notes.parts) > 1]


@cache
def rooms() -> list[Piece]:
    """Bach10 1 to 4, each seated from left to right in one of the measured rooms."""
    return [in_room(piece, path) for piece, path in zip(bach10(), responses(), strict=False)]


def vocadito() -> Piece:
    """With the first annotator's notes."""
    folder = data_root() / "vocadito"
    with (folder / "vocadito_1_notesA1.csv").open() as file:
        onset, hertz, length = torch.tensor([list(map(float, r)) for r in csv.reader(file)]).T
    sung = torch.stack([onset, onset + length, hz_to_midi(hertz)], 1).tolist()
    notes = Notes.from_rows((*row, "voice") for row in sung)
    return Piece("vocadito", *load_audio(folder / "vocadito_1.flac"), notes)


def recipe(experiment: str = "transcriber") -> dict[str, Any]:
    """The config of an experiment that trains shipped weights."""
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        config = compose("train", [f"experiment={experiment}", "weights=null"])
    return OmegaConf.to_container(config, resolve=True)


def performed(count: int = 140) -> list[Piece]:
    """Of 14 s, from the samples and scores that the recipe holds out, with known instruments."""
    rooms = [str(path) for path in responses() if "andrews" in path.stem]
    conditions = Augmentation(gain=2, room=0.5, rooms=rooms, noise=0.1, colour=1.5)
    settings = {"pieces": 2 * count, "seconds": 14, "generated": 0.4}
    corpus = build("data", recipe()["validation_data"] | settings)
    corpus.conditions = conditions

    def usable(piece: Piece) -> bool:
        notes = piece.notes
        counts = notes.part.bincount(minlength=len(notes.parts))
        return len(notes) > 8 and all(instruments_of(notes.parts)) and bool(counts.min() > 1)

    return list(itertools.islice(filter(usable, corpus), count))


def responses() -> list[Path]:
    return sorted((data_root() / "rooms").glob("*.flac"))


def in_room(piece: Piece, response: Path) -> Piece:
    """With any sound that has no notes seated last."""
    rest = piece.audio - piece.stems.sum(0)
    rate = piece.sample_rate
    sources = (
        torch.cat([piece.stems, rest[None]])
        if rest.norm() > 0.01 * piece.audio.norm()
        else piece.stems
    )
    angle = torch.linspace(0.2, torch.pi / 2 - 0.2, len(sources))
    pans = torch.stack([angle.cos(), angle.sin()], 1) * 2**0.5
    room = effects.seated(torchaudio.functional.resample(*load_audio(response), rate), pans, rate)
    images = effects.convolved(sources.mean(1, keepdim=True), room)
    name = f"{piece.name[:20]} in {response.stem}"
    return replace(piece, name=name, audio=images.sum(0), stems=images[: len(piece.stems)])
