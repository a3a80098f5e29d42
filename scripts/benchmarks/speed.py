"""Times side by side with release f48ae26, operators in a batch, and start-up: docs/batches.md."""

import itertools
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from scripts.benchmarks.batch import separate, write_clips, write_concert
from scripts.helpers import material
from scripts.helpers.measuring import ROOT, best_seconds, inside, released, run_sections
from tests.support import OperatorCount
from torchphase import ComplexBasis, models
from torchphase.cli.printing import print_table
from torchphase.score import check_notes

SERVER = """
import sys, time, torch
from torchphase import models
from torchphase.data import Bach10
from torchphase.priors import FixedPrior
pieces = list(Bach10(sys.argv[1]))
for line in sys.stdin:
    model, number, seconds = eval(line)
    piece = pieces[number]
    true, notes = piece.stems[..., : seconds * 44100], piece.notes.excerpt(0, seconds)
    audio, started = true.sum(0).to(sys.argv[2]), time.perf_counter()
    stems = model.separate(audio, 44100, notes).stems.cpu().flatten(1)
    taken, true = time.perf_counter() - started, true.flatten(1)
    stems = torch.zeros_like(true).index_add_(0, (stems @ true.T).argmax(1), stems)
    cosine = torch.cosine_similarity(stems, true).square().clamp(min=1e-6)
    print(taken, (10 * (cosine / (1 - cosine)).log10()).mean().item(), flush=True)
"""


def side_by_side(device: str, cases: dict[str, str], seconds: int, rounds: int) -> None:
    """Two processes take turns on Bach10. Each piece counts with its shortest time."""
    with released() as folder:
        command = [sys.executable, "-c", SERVER, str(material.data_root() / "bach10"), device]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        servers = [subprocess.Popen(command, **inside(place), **pipes) for place in (folder, ROOT)]

        def ask(server: subprocess.Popen, model: str, number: int) -> list[float]:
            print(f"models.{model}, {number}, {seconds}", file=server.stdin, flush=True)
            return list(map(float, server.stdout.readline().split()))

        rows = []
        for name, model in cases.items():
            sums = [0.0] * 4
            for number in range(5):
                turns = [[ask(one, model, number) for one in servers] for _ in range(rounds)]
                then, now = (min(answers) for answers in zip(*turns, strict=True))
                sums = [total + x / 5 for total, x in zip(sums, (*then, *now), strict=True)]
            rows.append((name, *sums, sums[2] / sums[0]))
        for server in servers:
            server.communicate()
    names = ("model", "seconds then", "dB then", "seconds now", "dB now", "time ratio")
    print_table(dict(zip(names, zip(*rows, strict=True), strict=True)))


def default(device: str) -> None:
    """complex_basis on whole pieces"""
    cases = {"default": "ComplexBasis()", "prior=fixed": "ComplexBasis(prior=FixedPrior())"}
    side_by_side(device, cases, 60, 3)


def others(device: str) -> None:
    """The other separators on the first 10 s of each piece"""
    side_by_side(device, {n: f"{n}()" for n in ("Periodic", "HarmonicAR", "SMethod")}, 10, 3)


def operators(device: str) -> None:
    """Of separate_batch on clips of 5 s. Those that lay out notes on the host are counted too"""
    clips = [material.excerpt(piece, 2 * n, 5) for n in range(7) for piece in material.bach10()]
    cases = [
        ("complex_basis", ComplexBasis(), True),
        ("complex_basis without notes", ComplexBasis(), False),
        ("periodic", models.Periodic(), True),
        ("harmonic_ar", models.HarmonicAR(), True),
        ("s_method", models.SMethod(), False),
    ]
    rows = []
    for (name, model, with_notes), size in itertools.product(cases, (1, 32)):
        audio = [clip.audio.to(device) for clip in clips[:size]]
        notes = [clip.notes for clip in clips[:size]] if with_notes else None
        model.separate(audio[0], 44100, notes and notes[0])  # loads weights and fills caches
        with OperatorCount() as count:
            model.separate_batch(audio, 44100, notes)
        rows.append((name, size, round(count.launches / size), count.waits))
    names = ("model", "clips", "launches a clip", "waits")
    print_table(dict(zip(names, zip(*rows, strict=True), strict=True)))


def start(device: str) -> None:
    """The whole command on a clip of 6 s with its report, over importing torch"""
    with tempfile.TemporaryDirectory() as folder:
        write_concert(path := Path(folder, "clip.wav"), 6, channels=1)
        commands = (
            separate(path, Path(folder), device, "overwrite=true"),
            [sys.executable, "-c", "import torch"],
        )
        ours, torch = best_seconds(
            [partial(subprocess.run, c, check=True, capture_output=True) for c in commands]
        )
    print(f"{ours:.2f} s against {torch:.2f} s: {ours / torch:.2f} times")


def reports(device: str) -> None:
    """60 clips of 5 s with reports, over the same without"""
    with tempfile.TemporaryDirectory() as name:
        write_concert(concert := Path(name, "concert.wav"), 300)
        write_clips(concert, clips := Path(name, "clips"), 60)
        commands = [
            separate(clips, Path(name, "out"), device, "overwrite=true", f"report={r}")
            for r in (True, False)
        ]
        calls = [partial(subprocess.run, c, check=True, capture_output=True) for c in commands]
        with_them, without = best_seconds(calls, repeats=1)
    print(f"{with_them:.1f} s against {without:.1f} s: {with_them / without:.2f} times")


def checking(device: str) -> None:
    """check_notes over the fit, on Bach10"""
    times = [
        best_seconds(
            [
                partial(f, p.audio.to(device), 44100, p.notes)
                for f in (check_notes, ComplexBasis().separate)
            ],
            repeats=2,
        )
        for p in material.bach10()
    ]
    check, fit = map(sum, zip(*times, strict=True))
    print(f"{check:.2f} s against {fit:.2f} s: {check / fit:.3f}")


if __name__ == "__main__":
    run_sections(__doc__, [default, others, operators, start, reports, checking])
