"""Separation without a score: the figures of docs/players.md.

With names, stems are matched by name, and only players of one instrument may swap. Without, they
are matched one to one, and a missing stem scores −20 dB.
"""

import random
import statistics
from dataclasses import replace
from functools import cache

import numpy as np
import torch

from scripts.helpers import material
from scripts.helpers.material import TRAINED_ON, bach10, ensembles
from scripts.helpers.measuring import run_sections
from torchphase import ComplexBasis, Notes
from torchphase.cli.printing import print_table
from torchphase.data import Piece
from torchphase.evaluation.matching import MISSING, one_to_one
from torchphase.evaluation.metrics import si_sdr
from torchphase.score.instruments import instruments_of
from torchphase.transcription import Candidates, Transcriber
from torchphase.transcription.doubt import CALIBRATION, decibels

MODES = ("nothing given", "players named", "five examples")


class Remembering(Transcriber):
    """The shipped transcriber, which hears a recording once for all modes."""

    last: tuple[torch.Tensor, Candidates] | None = None

    def forward(self, audio: torch.Tensor, sample_rate: int) -> Candidates:
        if self.last is None or not torch.equal(self.last[0], audio):
            self.last = audio, ComplexBasis().transcriber(audio, sample_rate)
        return self.last[1]


MODEL = ComplexBasis(transcriber=Remembering())


def cast(piece: Piece) -> list[str]:
    """GuitarSet names its two guitars by their roles."""
    return [one.name if one else "guitar" for one in instruments_of(piece.notes.parts)]


def five_examples(notes: Notes) -> Notes:
    chance = random.Random(0)
    chosen = []
    for part in range(len(notes.parts)):
        own = ((notes.part == part) & (notes.onset >= 0)).nonzero()[:, 0].tolist()
        chosen += chance.sample(own, min(5, len(own)))
    return notes[torch.tensor(sorted(chosen))]


def separated(piece: Piece, mode: str, device: str) -> tuple[np.ndarray, np.ndarray]:
    """Each true part's SI-SDR; and for each stem with one, that, the fit's guess and the doubt."""
    given = dict(
        zip(
            MODES,
            [{}, {"ensemble": cast(piece)}, {"examples": five_examples(piece.notes)}],
            strict=True,
        )
    )
    audio = piece.audio.to(device)
    rate = piece.sample_rate
    heard = MODEL.transcribe(audio, rate, **given[mode]).heard()
    if not len(heard.notes):
        return np.full(len(piece.stems), MISSING), np.zeros((0, 3))
    result = MODEL.separate(audio, rate, heard.notes)
    names = np.array(cast(piece))
    allowed = [None, torch.tensor(names[:, None] == names), torch.eye(len(names), dtype=torch.bool)]
    pairs, scores = one_to_one(result.stems.cpu(), piece.stems, allowed[MODES.index(mode)])
    found = scores.numpy()
    true = list(pairs)
    own = list(pairs.values())
    expected = result.describe()["stems"]["expected_si_sdr"].numpy()
    rows = np.c_[found[true], expected[own], decibels(heard.doubt).numpy()[own]]
    return found, rows[result.stems.flatten(1).any(1).cpu().numpy()[own]]


@cache
def real_sets() -> dict[str, list[Piece]]:
    quartets, others = map(material.not_trained_on, (bach10(), ensembles()))
    church = next(path for path in material.responses() if "andrews" in path.stem)
    rooms = [material.in_room(piece, church) for piece in quartets + others]
    return {"Bach10 3 and 5": quartets, "ensembles": others, "all seven in a church": rooms}


def real(device: str) -> None:
    """Mean SI-SDR in dB, and how far expected_si_sdr is off"""
    rows = {}
    stems = []
    for name, pieces in real_sets().items():
        results = {p.name[:28]: [separated(p, mode, device) for mode in MODES] for p in pieces}
        own = {key: [found.mean() for found, _ in row] for key, row in results.items()}
        rows |= own | {f"mean of {name}": np.mean(list(own.values()), 0)}
        stems += [each for row in results.values() for _, each in row]
    print_table({"": list(rows), **dict(zip(MODES, zip(*rows.values(), strict=True), strict=True))})
    for mode, some in zip(MODES, (stems[n :: len(MODES)] for n in range(len(MODES))), strict=True):
        true, expected, doubt = np.concatenate(some).T
        error = np.abs(CALIBRATION[0] + CALIBRATION[1] * expected - CALIBRATION[2] * doubt - true)
        print(f"{mode}: expected_si_sdr is off by {error.mean():.1f} dB on {len(true)} stems")


def performed(device: str) -> None:
    """On held-out samples and scores, half of them in rooms; and CALIBRATION by regression"""
    pieces = [piece for piece in material.performed(70) if len(piece.stems) > 1]
    results = [[separated(piece, mode, device) for mode in MODES] for piece in pieces]
    print(len(pieces), "pieces")
    for index, mode in enumerate(MODES):
        print(f"{mode}: {np.mean([row[index][0].mean() for row in results]):.1f} dB")
    trained = [piece for piece in bach10() + ensembles() if piece.name.startswith(TRAINED_ON)]
    results += [[separated(piece, mode, device) for mode in MODES] for piece in trained]
    true, expected, doubt = np.concatenate([rows for row in results for _, rows in row]).T
    cues = np.c_[np.ones_like(true), expected, -doubt]
    weight = np.ones_like(true)
    for _ in range(20):  # least absolute errors, by reweighting
        found = np.linalg.lstsq(cues * weight[:, None], true * weight)[0]
        weight = np.maximum(np.abs(cues @ found - true), 0.1) ** -0.5
    print(
        "CALIBRATION =",
        tuple(found.round(2).tolist()),
        f"is off by {np.abs(cues @ found - true).mean():.1f}",
    )


def soloist(device: str) -> None:
    """Bach10 3 and 5 with the notes of one part, each in turn"""
    found = []
    for piece in real_sets()["Bach10 3 and 5"]:
        for part, stem in enumerate(piece.stems):
            own = piece.notes[piece.notes.part == part]
            notes = replace(own, part=0 * own.part, parts=("solo",))
            stems = MODEL.separate(piece.audio.to(device), piece.sample_rate, notes).stems
            found.append(si_sdr(stems.cpu(), stem[None]).item())
    print(f"{statistics.fmean(found):.2f} dB, from", *(f"{score:.1f}" for score in found))


if __name__ == "__main__":
    with torch.no_grad():
        run_sections(__doc__, [real, soloist, performed])
