"""Quality of separation with exact notes: the figures of docs/results.md."""

import statistics
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import torch
import torchaudio
from torch import Tensor

from scripts.helpers import material
from scripts.helpers.material import bach10
from scripts.helpers.measuring import best_seconds, run_sections
from torchphase import ComplexBasis, Dictionary, Model, losses, models
from torchphase.cli.printing import print_table
from torchphase.data import Piece
from torchphase.dsp import Stft
from torchphase.evaluation.metrics import si_sdr, wiener_oracle
from torchphase.evaluation.piece_scores import score_piece
from torchphase.inference.runner import Runner
from torchphase.models import NMF, learn_dictionary
from torchphase.priors import FixedPrior
from torchphase.score.factors import Factors, Keys

System = Callable[[Piece], Tensor]
ORACLE_WINDOWS = (4096, 8192, 16384)


def system(model: Model, device: str, known: Mapping[str, Dictionary] | None = None) -> System:
    def separate(piece: Piece) -> Tensor:
        dictionary = known[piece.name] if known else None
        audio = piece.audio.to(device)
        return model.separate(
            audio, piece.sample_rate, piece.notes, dictionary=dictionary
        ).stems.cpu()

    return separate


def oracle(size: int) -> System:
    return lambda piece: wiener_oracle(piece.audio, piece.stems, piece.sample_rate, size / 44100)


def mean_score(separate: System, pieces: Iterable[Piece]) -> float:
    return statistics.fmean(si_sdr(separate(p), p.stems).mean().item() for p in pieces)


def compare(systems: Mapping[str, System], pieces: list[Piece]) -> None:
    rows = [[mean_score(separate, [piece]) for piece in pieces] for separate in systems.values()]
    columns = {piece.name[:2]: [row[i] for row in rows] for i, piece in enumerate(pieces)}
    print_table({"SI-SDR": list(systems), **columns, "mean": list(map(statistics.fmean, rows))})


def left_out(device: str, *, stems: bool) -> dict[str, Dictionary]:
    """For each piece, the dictionary of the other four."""

    def measured(piece: Piece) -> list[models.Templates]:
        sources = [(piece.audio, piece.notes)]
        if stems:
            sources = [(s, piece.notes[piece.notes.part == i]) for i, s in enumerate(piece.stems)]
        return [ComplexBasis().measure(a.to(device), piece.sample_rate, n) for a, n in sources]

    found = {piece.name: measured(piece) for piece in bach10()}
    return {
        name: learn_dictionary([t for other in found if other != name for t in found[other]])
        for name in found
    }


def quality(device: str) -> None:
    """Bach10, piece by piece"""
    default = partial(system, ComplexBasis(), device)
    systems = {
        "mixture": lambda piece: piece.audio.expand_as(piece.stems),
        "nmf": system(NMF(), device),
        **{f"oracle mask, {size}": oracle(size) for size in ORACLE_WINDOWS},
        "complex_basis": default(),
        "  dictionary of mixtures": default(left_out(device, stems=False)),
        "  dictionary of stems": default(left_out(device, stems=True)),
    }
    compare(systems, bach10())


def conditions(device: str) -> None:
    """Bach10 at other sample rates, balances and registers, and with wrong note times"""

    def resampled(piece: Piece, rate: int) -> Piece:
        stems = torchaudio.functional.resample(piece.stems, piece.sample_rate, rate)
        return replace(piece, audio=stems.sum(0), stems=stems, sample_rate=rate)

    def mistimed(piece: Piece, seconds: float) -> Piece:
        return replace(piece, notes=material.jittered(piece.notes, 0, seconds))

    changes = {f"{rate} Hz": partial(resampled, rate=rate) for rate in (8000, 16000, 96000)}
    changes["parts up to 10 dB louder or quieter"] = partial(
        material.unbalanced, seed=0, decibels=10
    )
    changes["an octave higher and twice as fast"] = partial(material.transposed, semitones=12)
    changes["times off by up to 50 ms"] = partial(mistimed, seconds=0.05)
    systems = {"nmf": system(NMF(), device), "complex_basis": system(ComplexBasis(), device)}
    columns = {
        name: [mean_score(separate, map(change, bach10())) for change in changes.values()]
        for name, separate in systems.items()
    }
    print_table({"SI-SDR": list(changes), **columns})


def unlike(device: str) -> None:
    """Material unlike Bach10, dry and with a reverberation time of 1 s"""
    sets = {
        "chords of winds and strings": [material.chords(s, with_piano=False) for s in range(6)],
        "chords with piano": [material.chords(seed) for seed in range(6, 12)],
        "guitar": [material.guitar_chord()],
    }
    for name, pieces in {**sets, "Bach10": bach10()}.items():
        sets[f"{name}, reverberant"] = [material.reverberated(p, i) for i, p in enumerate(pieces)]
    systems = {"nmf": system(NMF(), device), "complex_basis": system(ComplexBasis(), device)}
    columns = {k: [mean_score(s, pieces) for pieces in sets.values()] for k, s in systems.items()}
    print_table({"SI-SDR": list(sets), **columns})


def ablation(device: str) -> None:
    """What phase adds, with the fixed prior"""

    def changed(**constants: float) -> System:
        model = ComplexBasis(prior=FixedPrior())
        for name, value in constants.items():
            model.prior.constants.log[name].fill_(value).log_()
        return system(model, device)

    def as_mask(piece: Piece) -> Tensor:
        return wiener_oracle(piece.audio, changed()(piece), piece.sample_rate)

    systems = {
        "complex_basis": changed(),
        "no phase offsets from other notes": changed(phase_weight=0),
        "no lockstep: partials drift freely": changed(phase_weight=0, drift=1e3),
        "its stems only as a magnitude mask": as_mask,
    }
    compare(systems, bach10())


def solvers(device: str) -> None:
    """The two solvers of complex_basis, with the fixed prior, on the first 15 s of each piece"""
    pieces = [material.excerpt(piece, 0, 15) for piece in bach10()]
    rows = []
    for solver, count in (("closed_form", 5), ("closed_form", 30), ("autograd", 5)):
        model = ComplexBasis(solver=solver, iterations=count, prior=FixedPrior())
        cost = statistics.fmean(
            model.fit(p.audio.to(device), p.sample_rate, p.notes).costs[-1].item() for p in pieces
        )
        separate = system(model, device)
        (seconds,) = best_seconds([partial(separate, pieces[0])], repeats=2)
        rows.append((solver, count, cost, mean_score(separate, pieces), seconds))
    names = ("solver", "iterations", "cost", "SI-SDR", "seconds")
    print_table(dict(zip(names, zip(*rows, strict=True), strict=True)))


def likelihoods(device: str) -> None:
    """The four likelihoods of complex_basis on the first 15 s of each piece"""
    dry = [material.excerpt(piece, 0, 15) for piece in bach10()]
    rows = []
    wet = [material.reverberated(piece, seed) for seed, piece in enumerate(dry)]
    for kind in (losses.Gaussian, losses.StudentT, losses.LogComplex, losses.ARNoise):
        separate = system(ComplexBasis(likelihood=kind()), device)
        (seconds,) = best_seconds([partial(separate, dry[0])], repeats=2)
        rows.append((kind.__name__, mean_score(separate, dry), mean_score(separate, wet), seconds))
    names = ("likelihood", "SI-SDR", "reverberant", "seconds")
    print_table(dict(zip(names, zip(*rows, strict=True), strict=True)))


def every_model(device: str) -> None:
    """All separating models on the first 10 s of each piece"""
    pieces = [material.excerpt(piece, 0, 10) for piece in bach10()]
    rows = []
    for kind in (ComplexBasis, NMF, models.HarmonicAR, models.Periodic, models.SMethod):
        runner = Runner(kind(), device=torch.device(device))
        scores = [score_piece(runner, p, "exact").report["overall"]["model"] for p in pieces]
        (seconds,) = best_seconds([partial(system(runner.model, device), pieces[0])], repeats=2)
        means = [statistics.fmean(score[key] for score in scores) for key in scores[0]]
        rows.append((kind.__name__, *means, 10 / seconds))
    names = ("model", "SI-SDR", "SDR", "SIR", "SAR", "times real time")
    print_table(dict(zip(names, zip(*rows, strict=True), strict=True)))


def torchnmf(device: str) -> None:
    """10 updates of KL-NMF on the same spectrogram, from the same start"""
    from torchnmf.nmf import NMF as Theirs

    piece = bach10()[0]
    target = Stft(44100, 4096, 1024)(piece.audio.to(device)).abs()
    keys = Keys.of(piece.notes)
    left, right = (torch.rand(size, len(keys.part), device=device) for size in target.shape[1:])

    def ours() -> Tensor:
        factors = Factors(left, right.T[None].contiguous(), keys)
        for _ in range(10):
            factors = factors.with_new_templates(target).with_new_activations(target)
        return factors.total()[0].cpu()

    def theirs() -> Tensor:
        model = Theirs(W=right.clone(), H=left.clone()).to(device)
        model.fit(target[0], beta=1, tol=0, max_iter=10)
        return model().cpu()

    first, second = best_seconds([ours, theirs])
    gap = (ours() - theirs()).norm() / theirs().norm()
    print(f"ours {first:.3f} s, torchnmf {second:.3f} s; the results differ by {gap:.1e}")


if __name__ == "__main__":
    QUALITY = [quality, conditions, unlike, ablation]
    run_sections(__doc__, [*QUALITY, solvers, likelihoods, every_model, torchnmf])
