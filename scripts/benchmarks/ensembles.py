"""Separation of real music with exact notes, and where its loss lies: docs/results.md."""

import math
import random
import statistics
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from scripts.benchmarks.separation import System, mean_score, oracle, system
from scripts.helpers.causes import CAUSES, error_shares
from scripts.helpers.material import TRAINED_ON, bach10, ensembles, rooms, transposed
from scripts.helpers.measuring import run_sections
from torchphase import ComplexBasis
from torchphase.cli.printing import print_table
from torchphase.data import Piece, effects
from torchphase.evaluation.metrics import si_sdr
from torchphase.models import NMF
from torchphase.priors import FixedPrior


def systems(device: str, **others: System) -> dict[str, System]:
    models = {"nmf": NMF(), "fixed": ComplexBasis(prior=FixedPrior()), "default": ComplexBasis()}
    return {name: system(model, device) for name, model in models.items()} | others


def tabulate(scores: dict[str, list[float]], names: list[str]) -> None:
    """With the means of all rows, and of those whose piece the shipped weights never saw."""
    unseen = [not name.startswith(TRAINED_ON) for name in names]
    labels = [name[:28] + " *" * (not new) for name, new in zip(names, unseen, strict=True)]
    columns = {
        key: [*row, statistics.fmean(row), statistics.fmean(row, unseen)]
        for key, row in scores.items()
    }
    print_table({"* trained on": [*labels, "mean", "mean of the others"], **columns})


def compare(chosen: dict[str, System], pieces: list[Piece]) -> None:
    scores = {name: [mean_score(one, [piece]) for piece in pieces] for name, one in chosen.items()}
    tabulate(scores, [piece.name for piece in pieces])


def several(device: str) -> None:
    """The ensembles with several stems"""
    longer = system(ComplexBasis(iterations=15), device)
    compare(systems(device, **{"15 iterations": longer, "oracle": oracle(4096)}), ensembles())


def quartets(device: str) -> None:
    """Bach10"""
    longer = system(ComplexBasis(iterations=15), device)
    compare(systems(device, **{"15 iterations": longer}), bach10())


def in_rooms(device: str) -> None:
    """Bach10 1 to 4 in stereo rooms"""
    compare(systems(device), rooms())


def each_part(chosen: dict[str, System], variants: list[list[tuple[Piece, int]]]) -> None:
    def score(separate: System, piece: Piece, part: int) -> float:
        return si_sdr(separate(piece), piece.stems)[part].item()

    scores = {
        name: [statistics.fmean(score(separate, *one) for one in group) for group in variants]
        for name, separate in chosen.items()
    }
    tabulate(scores, [piece.name for piece in bach10()])


def quiet(device: str) -> None:
    """Bach10 with one part 20 dB down, each in turn: that part"""

    def variants(piece: Piece) -> Iterator[tuple[Piece, int]]:
        for part, gains in enumerate(1 - 0.9 * torch.eye(len(piece.stems))):
            stems = piece.stems * gains[:, None, None]
            yield replace(piece, audio=stems.sum(0), stems=stems), part

    chosen = {name: one for name, one in systems(device).items() if name != "fixed"}
    each_part(chosen, [list(variants(piece)) for piece in bach10()])


def alone(device: str) -> None:
    """Each part of the ensembles from its own notes alone"""
    separate = system(ComplexBasis(), device)
    rows = []
    for piece in ensembles():
        for part, name in enumerate(piece.notes.parts):
            own = piece.notes[piece.notes.part == part]
            stems = separate(replace(piece, notes=replace(own, part=0 * own.part, parts=(name,))))
            rows.append((piece.name, name, si_sdr(stems, piece.stems[part, None]).item()))
    print_table(dict(zip(("piece", "part", "SI-SDR"), zip(*rows, strict=True), strict=True)))
    names = [piece.name for piece in ensembles()]
    means = [statistics.fmean(row[2] for row in rows if row[0] == name) for name in names]
    tabulate({"default": means}, names)


def sections(device: str) -> None:
    """The singers, each copied to a section of four with its own pitch and timing"""

    def section(stem: Tensor, rate: int, chance: random.Random) -> Tensor:
        singers = [(chance.uniform(6, 20), chance.gauss(0, 0.015)) for _ in range(4)]
        return sum(effects.wandering(stem, rate, *singer, chance) for singer in singers) / 2

    def choir(piece: Piece) -> Piece:
        chance = random.Random(0)
        stems = torch.stack([section(stem, piece.sample_rate, chance) for stem in piece.stems])
        return replace(piece, audio=stems.sum(0), stems=stems)

    quartets = [piece for piece in ensembles() if piece.name.startswith("choir")]
    compare(systems(device, oracle=oracle(4096)), list(map(choir, quartets)))


def stability(device: str) -> None:
    """With all notes moved by so many cents, and played at other speeds with the notes to match"""
    separate = system(ComplexBasis(), device)
    pieces = [*ensembles(), *bach10()]

    def shifted(piece: Piece, cents: int) -> Piece:
        return replace(piece, notes=replace(piece.notes, pitch=piece.notes.pitch + cents / 100))

    changed = {f"{c:+} cents": [shifted(p, c) for p in pieces] for c in (-20, -6, 0, 6, 20)}
    for percent in (-6, -3, 3, 6):
        semitones = 12 * math.log2(1 + percent / 100)
        changed[f"{percent:+} %"] = [transposed(piece, semitones) for piece in pieces]
    scores = {key: [mean_score(separate, [p]) for p in some] for key, some in changed.items()}
    spans = [max(row) - min(row) for row in zip(*scores.values(), strict=True)]
    tabulate(scores | {"span": spans}, [piece.name for piece in pieces])


def causes(device: str) -> None:
    """The shares of the error in per cent, as means over each piece's parts"""
    separate = system(ComplexBasis(), device)
    pieces = [*ensembles(), *bach10(), *rooms()]
    shares = torch.stack([100 * error_shares(separate(p), p).mean(0) for p in pieces])
    tabulate(dict(zip(CAUSES, shares.T.tolist(), strict=True)), [piece.name for piece in pieces])


if __name__ == "__main__":
    chosen = [several, quartets, in_rooms, quiet, alone, sections, stability, causes]
    run_sections(__doc__, chosen)
