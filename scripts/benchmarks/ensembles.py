"""Separation of real music with exact notes, and where its loss lies: docs/results.md."""

import statistics
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from scripts.benchmarks.separation import System, oracle, system
from scripts.helpers.material import TRAINED_ON, bach10, ensembles, rooms
from scripts.helpers.measuring import run_sections
from torchphase import ComplexBasis
from torchphase.cli.printing import print_table
from torchphase.data import Piece
from torchphase.dsp import Stft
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
    scores = {
        name: [si_sdr(separate(piece), piece.stems).mean().item() for piece in pieces]
        for name, separate in chosen.items()
    }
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


def causes(device: str) -> None:
    """Each part's SI-SDR, and the shares of its error in per cent, by what the error is like"""
    rows = []
    for piece in ensembles():
        stems = system(ComplexBasis(), device)(piece)
        sources = torch.cat([piece.stems, (piece.audio - piece.stems.sum(0))[None]])
        shares = 100 * _error_shares(stems, sources, piece.sample_rate)
        scores = si_sdr(stems, piece.stems)
        for part, score, row in zip(piece.notes.parts, scores, shares, strict=True):
            rows.append((piece.name[:20], part, score.item(), *row.tolist()))
    names = ("piece", "part", "SI-SDR", "own sound lost", "others let in", "in shared bins")
    print_table(dict(zip(names, zip(*rows, strict=True), strict=True)), decimals=1)


def _error_shares(stems: Tensor, sources: Tensor, sample_rate: int) -> Tensor:
    """A bin's error is lost sound where the part is 10 dB over all others, and leakage where it is
    10 dB under them. The rest lies in bins that they share."""
    stft = Stft.from_seconds(sample_rate, window=0.093, hop=0.046)
    true = stft(sources)
    error, own = (stft(stems) - true[:-1]).abs().square(), true[:-1].abs().square()
    ratio = own / ((true.sum(0) - true[:-1]).abs().square() + 1e-20)
    regions = torch.stack([ratio > 10, ratio < 0.1, (ratio >= 0.1) & (ratio <= 10)], 1)
    return (error[:, None] * regions).sum((2, 3, 4)) / error.sum((1, 2, 3))[:, None]


if __name__ == "__main__":
    run_sections(__doc__, [several, quartets, in_rooms, quiet, causes])
