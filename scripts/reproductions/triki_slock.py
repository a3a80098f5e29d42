"""Rebuild the experiments of Triki and Slock, and measure ``periodic`` on real recordings.

Every delay here is made without the model's own code: synthetic notes are evaluated at the delayed
times, and recordings go through a windowed sinc. ``guitar`` and ``bach10`` need TORCHPHASE_DATA.
"""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.signal
import torch
from torch import Tensor

from scripts.helpers import material
from scripts.helpers.measuring import run_sections
from torchphase.data import Bach10, Piece
from torchphase.evaluation.metrics import si_sdr
from torchphase.models import NMF, ComplexBasis, Model, Separation
from torchphase.models.periodic import Periodic
from torchphase.priors import FixedPrior
from torchphase.score import Notes

RATE = 22050
NOISE_DB = 26.0
SPACING = 0.2
SPEED_OF_SOUND = 343.0
FREQUENCIES = (82.0, 92.0, 116.0)
ONSETS = (0.02, 0.15, 0.3)
ANGLES = (-math.pi / 3, 0.0, math.pi / 3)
GAINS = (0.9, 1.0, 1.1)
BACH_ANGLES = (-math.pi / 3, -math.pi / 9, math.pi / 9, math.pi / 3)
BACH_GAINS = (0.9, 1, 1, 1.1)
STEADY = (0.1, 0.1)
"""Seconds after a note's onset and before its offset that are not its steady state."""

SEEDS = range(10)

paper = partial(Periodic, share_residual=False, spacing=SPACING)
"""The stems are the signal model alone."""


def lag(angle: float, rate: int) -> float:
    """Samples from one microphone to the next."""
    return SPACING * math.sin(angle) / SPEED_OF_SOUND * rate


def pluck(time: np.ndarray, frequency: float, seed: Sequence[int]) -> np.ndarray:
    """A pluck at time 0: 30 partials, a 5 ms attack, a decay, and 15-30 cents of vibrato."""
    chance = np.random.default_rng(seed)
    number = np.arange(1, 31)[:, None]
    weight = np.sin(np.pi * number * chance.uniform(0.12, 0.3)) / number**1.5
    speed = chance.uniform(4.5, 6.5)
    depth = 2 ** (chance.uniform(15, 30) / 1200) - 1
    swing = depth / (math.tau * speed) * np.sin(math.tau * (speed * time + chance.uniform()))
    cycles = number * frequency * (time + swing) + chance.uniform(size=number.shape)
    attack = np.sin(np.pi / 2 * np.clip(time / 0.005, 0, 1)) ** 2
    envelope = attack * np.exp(-time / chance.uniform(0.3, 0.6))
    return 0.1 * envelope * (weight * np.cos(math.tau * cycles)).sum(0) / np.linalg.norm(weight)


def scene(seed: int, microphones: int) -> Piece:
    """The paper's scene: a second of three notes in noise, with synthetic plucks for a guitar."""
    stems = np.zeros((3, microphones, RATE))
    rows = []
    onsets = ONSETS + np.random.default_rng(seed).uniform(0, 0.02, 3)  # anywhere between knots
    for part, (frequency, onset) in enumerate(zip(FREQUENCIES, onsets, strict=True)):
        for sensor in range(microphones):
            times = (np.arange(RATE) - sensor * lag(ANGLES[part], RATE)) / RATE - onset
            stems[part, sensor] = GAINS[part] ** sensor * pluck(times, frequency, (seed, part))
        rows.append((onset, 1.0, 69 + 12 * math.log2(frequency / 440), f"{frequency:g}Hz"))
    clean = stems.sum(0)
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    audio = torch.from_numpy(clean + noise * clean[0].std() * 10 ** (-NOISE_DB / 20)).float()
    return Piece(
        f"scene-{seed}", audio, RATE, Notes.from_rows(rows), torch.from_numpy(stems).float()
    )


def spread(piece: Piece, angles: Sequence[float], gains: Sequence[float]) -> Piece:
    """A mono piece as two microphones would hear it, with each part at its own angle."""
    assert piece.stems is not None
    taps = np.arange(-128, 129)
    second = []
    for stem, angle, gain in zip(piece.stems, angles, gains, strict=True):
        offset = taps - lag(angle, piece.sample_rate)
        kernel = gain * np.sinc(offset) * np.cos(np.pi / 2 * np.clip(offset / 96, -1, 1)) ** 2
        second.append(scipy.signal.oaconvolve(stem.numpy(), kernel[None], mode="same"))
    stems = torch.cat([piece.stems, torch.from_numpy(np.stack(second)).float()], 1)
    return replace(piece, audio=stems.sum(0), stems=stems)


def separated(model: Model, piece: Piece, device: str) -> Separation:
    notes = piece.notes if model.needs_notes else None
    with torch.no_grad():
        return model.separate(piece.audio.to(device), piece.sample_rate, notes)


def note_snrs(result: Separation, piece: Piece) -> Tensor:
    """``[2, notes]``: total and steady-state SNR in dB at the first microphone."""
    assert piece.stems is not None
    truth = piece.stems[:, 0]
    error = piece.stems[:, 0] - result.stems[:, 0].cpu()
    seconds = torch.arange(truth.shape[-1]) / piece.sample_rate
    onset, offset = piece.notes.onset[:, None], piece.notes.offset[:, None]
    steady = (seconds > onset + STEADY[0]) & (seconds < offset - STEADY[1])
    spans = torch.stack([torch.ones_like(steady), steady])
    return 10 * ((spans * truth.square()).sum(-1) / (spans * error.square()).sum(-1)).log10()


def stem_scores(stems: Tensor, piece: Piece) -> Tensor:
    """Each part's SI-SDR in dB, over all of its channels."""
    assert piece.stems is not None
    return si_sdr(stems.cpu().expand_as(piece.stems).flatten(1), piece.stems.flatten(1))


def position_errors(
    result: Separation, piece: Piece, angles: Sequence[float], gains: Sequence[float]
) -> Tensor:
    """``[3, parts]``: errors of delay in samples, gain in % and direction in degrees."""
    delay, gain = (values[:, 1].cpu() for values in result.fit.positions())
    degrees = torch.as_tensor(result.tables["directions"]["degrees"]).cpu()
    errors = (
        delay - torch.tensor([lag(angle, piece.sample_rate) for angle in angles]),
        100 * (gain / torch.tensor(gains) - 1),
        degrees - torch.tensor(angles).rad2deg(),
    )
    return torch.stack(errors).abs()


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for cells in rows:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def listed(values: Tensor, digits: int = 1) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values.flatten().tolist())


def plucks(device: str) -> None:
    cases = [
        ("Model alone, Eq. 12", 1, paper(amplitude="energy")),
        ("Model alone, Eq. 12", 2, paper(amplitude="energy")),
        ("Model alone, §5", 1, paper()),
        ("Model alone, §5", 2, paper()),
        ("Model alone, `frequencies`", 1, paper(frequencies=FREQUENCIES)),
        ("Model alone, `solver=autograd`", 1, paper(solver="autograd")),
        ("Default", 1, Periodic()),
        ("Default", 2, Periodic(spacing=SPACING)),
    ]
    pieces = {count: [scene(seed, count) for seed in SEEDS] for count in (1, 2)}
    rows = []
    errors = []
    for name, count, model in cases:
        results = [(separated(model, piece, device), piece) for piece in pieces[count]]
        snr = torch.stack([note_snrs(*result) for result in results])
        rows.append([name, count, *map(listed, snr.mean(0)), listed(snr[:, 0].min())])
        if (name, count) == ("Default", 2):
            errors = [position_errors(*result, ANGLES, GAINS) for result in results]
    header = ["Setting", "Microphones", "Total SNR", "Steady-state SNR", "Worst note"]
    table(f"Synthetic plucks: dB for each note, mean of {len(SEEDS)} scenes", header, rows)

    worst = [listed(error, 3) for error in torch.stack(errors).amax((0, 2))]
    table("Largest errors", ["Delay (samples)", "Gain (%)", "Direction (degrees)"], [worst])


def guitar(device: str) -> None:
    mono = material.guitar_chord()
    rows = []
    models = {
        "Model alone, Eq. 12": paper(amplitude="energy"),
        "Model alone, §5": paper(),
        "Default": Periodic(spacing=SPACING),
    }
    for name, model in models.items():
        for piece in (mono, spread(mono, ANGLES, GAINS)):
            result = separated(model, piece, device)
            gain = stem_scores(result.stems, piece) - stem_scores(piece.audio, piece)
            snr = map(listed, note_snrs(result, piece))
            rows.append([name, len(piece.audio), *snr, listed(gain), listed(gain.mean())])
    header = ["Setting", "Microphones", "Total SNR", "Steady-state SNR", "SI-SDR gain", "Mean gain"]
    table("Real guitar notes: dB for E2, F♯2 and A♯2", header, rows)

    assert mono.stems is not None
    alone = []
    for part, stem in enumerate(mono.stems):
        piece = replace(mono, audio=stem, notes=mono.notes[mono.notes.part == part])
        alone.append(separated(paper(), piece, device).stems[part].cpu())
    table(
        "The model alone, on each note in isolation",
        ["SI-SDR"],
        [[listed(stem_scores(torch.stack(alone), mono))]],
    )


def bach10(device: str) -> None:
    models = {
        "periodic": Periodic(spacing=SPACING),
        "nmf": NMF(),
        "complex_basis": ComplexBasis(prior=FixedPrior()),
    }
    names = ("The mixture", "periodic, model alone", *models)
    scores: dict[str, list[Tensor]] = {name: [] for name in names}
    errors = []
    for mono in Bach10(material.data_root() / "bach10"):
        for piece in (mono, spread(mono, BACH_ANGLES, BACH_GAINS)):
            scores["The mixture"].append(stem_scores(piece.audio, piece).mean())
            for name, model in models.items():
                result = separated(model, piece, device)
                scores[name].append(stem_scores(result.stems, piece).mean())
                if isinstance(model, Periodic):
                    scores[names[1]].append(stem_scores(model(result.fit), piece).mean())
                if "directions" in result.tables:
                    errors.append(position_errors(result, piece, BACH_ANGLES, BACH_GAINS))
    rows = [[name, *map(listed, torch.stack(s).view(-1, 2).mean(0))] for name, s in scores.items()]
    table("Bach10: mean SI-SDR in dB", ["Model", "Mono", "Two microphones"], rows)
    found = torch.cat(errors, 1)
    rows = [
        [name, *(listed(error, 2) for error in values)]
        for name, values in (("Median", found.median(1).values), ("Largest", found.amax(1)))
    ]
    table("Errors of position", ["", "Delay (samples)", "Gain (%)", "Direction (degrees)"], rows)


def repeated(piece: Piece, times: int) -> Piece:
    """The scene played again and again."""
    rows = [row for turn in range(times) for row in piece.notes.shifted(turn)]
    return replace(
        piece, audio=piece.audio.repeat(1, times), notes=Notes.from_rows(rows), stems=None
    )


def peak_megabytes(work: Callable[[], object], device: str) -> float:
    """The most memory that tensors take at one time."""
    if device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats(device)
        work()
        return torch.cuda.max_memory_allocated(device) / 1e6
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return float(np.cumsum(changes).max()) / 1e6


def speed(device: str) -> None:
    model = Periodic(spacing=SPACING)
    rows = []
    for seconds, microphones in ((1, 1), (1, 2), (1, 4), (10, 2), (10, 4)):
        piece = repeated(scene(0, microphones), seconds)

        def work(piece: Piece = piece) -> float:
            start = time.perf_counter()
            separated(model, piece, device).stems.cpu()
            return time.perf_counter() - start

        memory = peak_megabytes(work, device)
        taken = statistics.median(work() for _ in range(max(1, 5 // seconds)))
        rows.append(
            [seconds, microphones, f"{taken:.3f}", f"{seconds / taken:.1f}", f"{memory:.0f}"]
        )
    header = ["Length (s)", "Microphones", "Time (s)", "Times real time", "Peak of tensors (MB)"]
    table(f"Speed on {device}, {torch.get_num_threads()} threads", header, rows)


if __name__ == "__main__":
    run_sections(__doc__, [plucks, guitar, bach10, speed])
