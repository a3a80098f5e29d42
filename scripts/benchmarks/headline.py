"""The README's table. Pieces that are not under TORCHPHASE_DATA are left out."""

import statistics
from functools import partial

import torch

from scripts.benchmarks.players import MODES, separated
from scripts.benchmarks.separation import mean_score, oracle, system
from scripts.helpers.material import bach10, data_root, ensembles, not_trained_on
from scripts.helpers.measuring import run_sections
from torchphase import ComplexBasis
from torchphase.cli.printing import print_table
from torchphase.data import Piece
from torchphase.evaluation.metrics import note_scores
from torchphase.models import NMF

SETS = {"bach10": bach10, "ensembles": ensembles}


def separation(device: str) -> None:
    """Mean SI-SDR in dB, on the pieces that the shipped weights were not trained on"""

    def without_notes(mode: str, pieces: list[Piece]) -> float:
        return statistics.fmean(separated(piece, mode, device)[0].mean() for piece in pieces)

    rows = {
        "score-informed NMF": partial(mean_score, system(NMF(), device)),
        "Wiener mask of the true stems": partial(mean_score, oracle(4096)),
        "torchphase, notes given": partial(mean_score, system(ComplexBasis(), device)),
        "torchphase, players named": partial(without_notes, MODES[1]),
        "torchphase, nothing given": partial(without_notes, MODES[0]),
    }
    found = {
        name: not_trained_on(load()) for name, load in SETS.items() if (data_root() / name).is_dir()
    }
    columns = {
        f"{name} ({len(some)})": [row(some) for row in rows.values()]
        for name, some in found.items()
    }
    print_table({"": list(rows), **columns}, decimals=1)


def transcription(device: str) -> None:
    """Mean note F on the same pieces, with onsets within 50 ms"""
    model = ComplexBasis()
    for name, load in SETS.items():
        if (data_root() / name).is_dir():
            found = [
                note_scores(model.transcribe(p.audio.to(device), p.sample_rate).notes, p.notes)
                for p in not_trained_on(load())
            ]
            print(f"{name}: {statistics.fmean(scores['note_f'] for scores in found):.2f}")


if __name__ == "__main__":
    with torch.no_grad():
        run_sections(__doc__, [separation, transcription])
