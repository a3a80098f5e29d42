"""Measure the figures of docs/alignment.md. TORCHPHASE_DATA names the folder of recordings."""

import argparse
import logging
import resource
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import torch
import torchaudio
from torch import Tensor

from scripts.helpers import material, performances
from torchphase.data import Bach10, Piece
from torchphase.errors import InputError
from torchphase.evaluation.metrics import si_sdr
from torchphase.inference.runner import Findings, Runner
from torchphase.io.audio import Recording
from torchphase.models import ComplexBasis, learn_dictionary
from torchphase.score import Notes
from torchphase.score.alignment import align, onset_errors


def timed(piece: Piece, runner: Runner, score: Notes | None = None) -> Notes:
    score = piece.score if score is None else score
    assert score is not None
    return runner.align("score", Recording.of(piece.audio, piece.sample_rate), score, Findings())


def shares(errors: Tensor) -> str:
    return "  ".join(f"{(errors <= ms / 1000).double().mean():6.1%} in {ms} ms" for ms in (100, 50))


def separation(pieces: list[Piece], runner: Runner) -> None:
    """SI-SDR from exact and aligned notes, also with a dictionary of the other pieces."""
    measured = [
        list(runner.measure(Recording.of(piece.audio, piece.sample_rate), piece.notes))
        for piece in pieces
    ]
    rows = []
    for index, piece in enumerate(pieces):
        assert piece.stems is not None
        others = [one for some in measured[:index] + measured[index + 1 :] for one in some]
        recording = Recording.of(piece.audio, piece.sample_rate)
        found = timed(piece, runner)
        rows.append(
            [
                float(si_sdr(user.stems(recording, notes)[1], piece.stems).mean())
                for user in (runner, replace(runner, dictionary=learn_dictionary(others)))
                for notes in (piece.notes, found)
            ]
        )
    print(f"{'dB':34}  exact aligned  with a dictionary: exact aligned")
    names = [*(piece.name for piece in pieces), "mean"]
    for name, row in zip(names, [*rows, list(map(fmean, zip(*rows, strict=True)))], strict=True):
        print(f"{name:34}{row[0]:7.2f}{row[1]:8.2f}{row[2]:26.2f}{row[3]:8.2f}")


def onsets(pieces: list[Piece], runner: Runner) -> None:
    """Onsets from each piece's own score, with and without refinement."""
    warped = []
    refined = []
    for piece in pieces:
        assert piece.score is not None
        rough = align(piece.audio.to(runner.device), piece.sample_rate, piece.score).notes
        warped.append(onset_errors(rough, piece.notes))
        refined.append(onset_errors(timed(piece, runner), piece.notes))
        print(f"{piece.name:34}{shares(refined[-1])}")
    print(f"{'all':34}{shares(torch.cat(refined))}")
    print(f"{'all, without refinement':34}{shares(torch.cat(warped))}")


def _conditions(pieces: list[Piece]) -> Iterator[tuple[str, Iterator[Piece]]]:
    def each(change: Callable[[Piece, int], Piece]) -> Iterator[Piece]:
        return (change(piece, number) for number, piece in enumerate(pieces))

    def one_part(piece: Piece, number: int) -> Piece:
        return replace(performances.solo(piece, number % 4), audio=piece.audio)

    def on_piano(piece: Piece, number: int) -> Piece:
        assert piece.score is not None
        return performances.on_piano(piece.score, number, piece.name)

    yield "exact times", each(lambda p, n: replace(p, score=p.notes))
    yield "50 cents flat or sharp", each(lambda p, n: performances.detuned(p, 50 * (-1) ** n))
    yield "applause and silence", each(performances.with_applause)
    yield "hall, 2 s", each(lambda p, n: material.reverberated(p, n, decay=2, wet=1.5))
    yield "drums", each(performances.with_drums)
    yield "telephone", each(lambda p, n: performances.by_telephone(p))
    yield "one instrument alone", each(lambda p, n: performances.solo(p, n % 4))
    yield "score of one part in four", each(one_part)
    yield "clips of 1 to 5 s", each(lambda p, n: performances.clip(p, 6, n + 1))
    yield (
        "10 s, whole score",
        each(lambda p, n: replace(performances.clip(p, 8, 10), score=p.score)),
    )
    yield "chorales on a piano", each(on_piano)
    yield "fast piano studies", each(lambda p, n: performances.piano_study(n))
    yield "solo voice", iter([performances.song()])


def conditions(pieces: list[Piece], runner: Runner) -> None:
    """Onsets in other rooms, tunings and instrumentations. A refusal ends the run."""
    for name, cases in _conditions(pieces):
        errors = [onset_errors(timed(case, runner), case.notes) for case in cases]
        print(f"{name:34}{shares(torch.cat(errors))}")


def refusals(pieces: list[Piece], runner: Runner) -> None:
    """What is said of each other piece's score, and of the right one transposed."""

    def outcome(piece: Piece, score: Notes | None) -> str:
        assert score is not None
        try:
            result = align(piece.audio.to(runner.device), piece.sample_rate, score)
        except InputError as error:
            return "another key" if "another key" in str(error) else "another piece"
        return "a warning" if result.warnings else "nothing"

    pairs = [(piece, other) for piece in pieces for other in pieces if other is not piece]
    print("other scores:", Counter(outcome(piece, other.score) for piece, other in pairs))
    print("other performances:", Counter(outcome(piece, other.notes) for piece, other in pairs))
    scores = [
        (piece, replace(piece.score, pitch=piece.score.pitch + shift))
        for piece in pieces
        for shift in (-5, -1, 1, 2, 7)
        if piece.score is not None
    ]
    print("other keys:", Counter(outcome(*pair) for pair in scores))


def length(pieces: list[Piece], runner: Runner) -> None:
    """Time and memory for the pieces played over and over, read from disk as the command does."""
    rate = 22050
    pieces = [
        replace(
            p, audio=torchaudio.functional.resample(p.audio, p.sample_rate, rate), sample_rate=rate
        )
        for p in pieces
    ]
    for rounds in (1, 3, 11):
        order = torch.randperm(rounds * len(pieces), generator=torch.Generator().manual_seed(0))
        with tempfile.TemporaryDirectory() as folder:
            piece = performances.joined([pieces[n % len(pieces)] for n in order.tolist()], pause=2)
            (path := Path(folder) / "audio").write_bytes(piece.audio.numpy().data)
            notes = piece.notes
            score = piece.score
            samples = piece.audio.shape[-1]
            assert score is not None
            del piece
            with path.open("rb") as store:
                before = _reset_peak_memory()
                start = time.process_time()
                found = runner.align("score", Recording(store, rate, 1, samples), score, Findings())
                spent = time.process_time() - start
                grown = _peak_memory() - before
        print(
            f"{samples / rate / 60:4.1f} min: {spent:5.1f} CPU-s, {grown:4.0f} MB more, "
            + shares(onset_errors(found, notes))
        )


def _peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _reset_peak_memory() -> float:
    """Linux can forget a process's peak so far."""
    Path("/proc/self/clear_refs").write_text("5")
    return _peak_memory()


def speed(pieces: list[Piece], runner: Runner) -> None:
    """Times real time by the wall clock, without loading the files."""
    timed(pieces[0], runner)
    aligning = separating = duration = 0.0
    for piece in pieces:
        recording = Recording.of(piece.audio, piece.sample_rate)
        start = time.perf_counter()
        notes = timed(piece, runner)
        middle = time.perf_counter()
        runner.stems(recording, notes)
        aligning = aligning + middle - start
        separating = separating + time.perf_counter() - middle
        duration += recording.duration
    print(f"aligning and refining: {duration / aligning:.0f} times real time")
    print(f"with the separation: {duration / (aligning + separating):.1f} times real time")


def main() -> None:
    sections = {f.__name__: f for f in (onsets, separation, conditions, refusals, length, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=sections)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    pieces = list(Bach10(material.data_root() / "bach10"))
    runner = Runner(ComplexBasis(), device=torch.device(arguments.device))
    for name in [arguments.only] if arguments.only else sections:
        print(f"\n{name}: {sections[name].__doc__}")
        with torch.no_grad():
            sections[name](pieces, runner)


if __name__ == "__main__":
    main()
