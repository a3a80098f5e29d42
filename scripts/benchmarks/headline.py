"""The README's table. Pieces that are not under TORCHPHASE_DATA are left out."""

import statistics
import subprocess
import sys
from collections.abc import Callable, Mapping
from functools import partial

import torch

from scripts.benchmarks.players import MODES, separated
from scripts.benchmarks.separation import mean_score, oracle, system
from scripts.helpers.material import bach10, data_root, ensembles, not_trained_on
from scripts.helpers.measuring import inside, released, run_sections
from torchphase import ComplexBasis, Notes, load_notes
from torchphase.cli.printing import print_table
from torchphase.data import Piece
from torchphase.evaluation.metrics import note_scores
from torchphase.io import save_audio
from torchphase.models import NMF

SETS = {"bach10": bach10, "ensembles": ensembles}
TRANSCRIBE = """
from torchphase import ComplexBasis, load_audio
from torchphase.io import save_notes
save_notes("piece.csv", ComplexBasis().transcribe(*load_audio("piece.wav")).notes)
"""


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
    _print(rows, decimals=1)


def transcription(device: str) -> None:
    """Mean note F on the same pieces, with onsets within 50 ms"""

    def learned(piece: Piece) -> Notes:
        return ComplexBasis().transcribe(piece.audio.to(device), piece.sample_rate).notes

    def by_rules(piece: Piece) -> Notes:
        save_audio(release / "piece.wav", piece.audio, piece.sample_rate)
        subprocess.run([sys.executable, "-c", TRANSCRIBE], check=True, **inside(release))
        return load_notes(release / "piece.csv")

    def mean_f(hear: Callable[[Piece], Notes], pieces: list[Piece]) -> float:
        return statistics.fmean(note_scores(hear(p), p.notes)["note_f"] for p in pieces)

    rows = {"the rule-based transcriber of the release": by_rules, "torchphase": learned}
    with released() as release:
        _print({name: partial(mean_f, hear) for name, hear in rows.items()}, decimals=2)


def _print(rows: Mapping[str, Callable[[list[Piece]], float]], decimals: int) -> None:
    found = {
        name: not_trained_on(load()) for name, load in SETS.items() if (data_root() / name).is_dir()
    }
    columns = {
        f"{name} ({len(some)})": [row(some) for row in rows.values()]
        for name, some in found.items()
    }
    print_table({"": list(rows), **columns}, decimals=decimals)


if __name__ == "__main__":
    with torch.no_grad():
        run_sections(__doc__, [separation, transcription])
