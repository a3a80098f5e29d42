"""Repeat §5 of Orović, Stanković and Draganić with `SMethod`, and with MUSIC beside it.

python -m scripts.reproductions.orovic [--only inharmonic notes noise speed] [--device cuda]
"""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torchaudio.functional import resample

from scripts.helpers.material import data_root
from scripts.helpers.measuring import run_sections
from torchphase.dsp import Stft
from torchphase.dsp.phasors import power
from torchphase.dsp.wigner import autocorrelation_matrix, segment_s_method
from torchphase.evaluation.metrics import si_sdr
from torchphase.io import load_audio
from torchphase.models.s_method import SMethod

PAPER_LENGTH, PAPER_TERMS, PAPER_VECTORS = 1000, 6, 4
"""N, L and K of §5.1."""

RATE = 16_000
FLUTE_HZ = 440.0
FLUTE_LEVELS = (0, -3, -6, -9, -12, -15, -18, -21, -24)
"""Decibels. The paper states none; with these the last partial sinks into its noisiest case."""

MATCH = 3.0
"""SI-SDR in dB at which a component matches a true one: two thirds of its energy are right."""

PURITY = 0.9
"""The share of its energy that a component of a real note must have at one partial."""

PARTIAL_REACH = 1 / 6
"""Of the fundamental, to either side of a partial."""

PROMINENCE = 3.0
"""Decibels by which a partial above the noise exceeds the gaps on both sides of it."""

MUSIC_ORDER = 250
DRAWS = 20


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def components(signal: Tensor, rate: int, device: str, **settings: object) -> Tensor:
    return SMethod(**settings).decompose(signal.to(device), rate).components.cpu()


def matched_scores(found: Tensor, true: Tensor) -> Tensor:
    """Each true component's SI-SDR, when every found one may stand for only one of them."""
    scores = torch.full((len(true),), -math.inf, dtype=torch.float64)
    if len(found):
        rows, columns = linear_sum_assignment(
            ((true @ found.T) / true.norm(dim=1)[:, None] / found.norm(dim=1)).square(),
            maximize=True,
        )
        scores[rows] = si_sdr(found[columns], true[rows])
    return scores


def music(signal: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """MUSIC, told that there are ``count`` real sinusoids.

    Returns:
        The signal's projection on each pair of leading eigenvectors of its covariance, which is
        what §5.1 compares with, and the pseudospectrum's highest peaks in cycles per sample.
    """
    lagged = signal.double().unfold(0, MUSIC_ORDER, 1)
    vectors = torch.linalg.eigh(lagged.T @ lagged).eigenvectors.flip(1).T
    pairs = vectors[: 2 * count].unflatten(0, (count, 2))
    place = torch.arange(len(signal)).unfold(0, MUSIC_ORDER, 1).flatten()
    parts = torch.stack(
        [place.bincount((lagged @ pair.T @ pair).flatten()) / place.bincount() for pair in pairs]
    )
    size = 64 * MUSIC_ORDER
    height = 1 / power(torch.fft.rfft(vectors[2 * count :], size)).sum(0)
    peaks = height * ((height > height.roll(1)) & (height > height.roll(-1)))
    return parts.to(signal.dtype), peaks.topk(count).indices / size


def peaks_at_partials(hertz: Tensor, fundamental: float, count: int) -> int:
    number = hertz / fundamental
    nearest = number.round()[(number - number.round()).abs() <= PARTIAL_REACH]
    return len(nearest[(nearest >= 1) & (nearest <= count)].unique())


def inharmonic_scene(seed: int, rate: int, length: int, fade: float) -> Tensor:
    """Twelve components, in ``[12, length]``, from 0 to −30 dB in a random order.

    They lie at uneven gaps from 300 to 3700 Hz, and last 30 to 100 % of the signal. Every third
    sweeps through 150 Hz, and each fades in and out over ``fade`` seconds.
    """
    draw = torch.rand(6, 12, 1, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    now = torch.arange(length, dtype=torch.float64) / rate
    seconds = length / rate
    duration = seconds * (0.3 + 0.7 * draw[0])
    elapsed = now - (seconds - duration) * draw[1]
    hertz = torch.linspace(350, 3650, 12)[:, None] + 100 * (draw[2] - 0.5)
    sweep = 150 * (torch.arange(12)[:, None] % 3 == 1) * (draw[3] - 0.5).sign()
    turns = (hertz + sweep * (elapsed / duration - 1) / 2) * elapsed + draw[4]
    edge = (torch.minimum(elapsed, duration - elapsed) / fade).clamp(0, 1)
    amplitude = 10 ** (-30 / 11 * draw[5].argsort(0) / 20) * (edge * math.pi / 2).sin().square()
    return (amplitude * (2 * math.pi * turns).cos()).float() / 4


def synthetic_flute(length: int, generator: torch.Generator) -> Tensor:
    """``[9, length]``: steady partials at `FLUTE_LEVELS`, in random phases."""
    level = torch.tensor(FLUTE_LEVELS, dtype=torch.float64)[:, None]
    hertz = FLUTE_HZ * torch.arange(1, len(level) + 1, dtype=torch.float64)[:, None]
    turns = hertz * torch.arange(length) / RATE + torch.rand(level.shape, generator=generator)
    return (10 ** (level / 20) * (2 * math.pi * turns).cos()).float() / 4


def inharmonic(device: str) -> None:
    """§5.3."""
    rows = []
    for rate, length, fade in (
        (8000, 16_000, 0.02),
        (44_100, 88_200, 0.02),
        (96_000, 192_000, 0.02),
        (8000, 16_000, 0.005),
        (8000, PAPER_LENGTH, 0.02),
    ):
        scenes = [inharmonic_scene(seed, rate, length, fade) for seed in range(DRAWS // 2)]
        found = [components(true.sum(0), rate, device) for true in scenes]
        scores = torch.stack([matched_scores(*pair) for pair in zip(found, scenes, strict=True)])
        matches = int((scores >= MATCH).sum())
        rows.append(
            [
                f"{length} samples at {rate / 1000:g} kHz, fades of {fade * 1000:g} ms",
                f"{matches} of {scores.numel()}",
                sum(map(len, found)) - matches,
                f"{scores.min():.1f}",
                f"{scores.median():.1f}",
            ]
        )
    header = ["Signal", "Found", "Others", "Worst SI-SDR (dB)", "Median"]
    table(f"Twelve inharmonic components, {DRAWS // 2} scenes", header, rows)


class Partials:
    """Where a real note's partials lie, from its nominal pitch alone and no part of `SMethod`."""

    def __init__(self, note: Tensor, rate: int, nominal: float) -> None:
        window = min(24 / nominal, len(note) / rate)
        self.stft = Stft.from_seconds(rate, window=window, hop=window / 4)
        self.density = power(self.stft(note))
        hertz = torch.arange(self.stft.bins) * self.stft.bin_width
        number = (hertz / nominal).round()
        weight = self.density * ((number >= 1) & (number <= 5)) * number
        fundamental = (weight * hertz).sum(1) / (weight * number).sum(1)
        self.position = hertz / fundamental[:, None]
        self.fundamental = float(fundamental.median())
        self.count = int(rate / 2 / self.fundamental) - 1

    def energies(self, density: Tensor, shift: float = 0.0) -> Tensor:
        """The energy at partials 0 to `count`, or ``shift`` partials above each."""
        nearest = (self.position - shift).round()
        near = ((self.position - shift - nearest).abs() <= PARTIAL_REACH) & (nearest >= 0)
        totals = nearest[near].long().bincount(density[near], minlength=self.count + 1)
        return totals[: self.count + 1]

    def above_noise(self) -> set[int]:
        at = self.energies(self.density)[1:]
        gaps = self.energies(self.density, 0.5)
        clear = at >= 10 ** (PROMINENCE / 10) * torch.maximum(gaps[:-1], gaps[1:])
        return set((clear.nonzero()[:, 0] + 1).tolist())

    def found_among(self, parts: Tensor) -> set[int]:
        densities = [power(self.stft(part)) for part in parts]
        shares = [(self.energies(density) / density.sum()).max(0) for density in densities]
        return {int(number) for share, number in shares if share >= PURITY} - {0}


def notes(device: str) -> None:
    """§5.1. The excerpts are at 16 kHz, so that 1000 samples resolve the violin's partials."""
    rows = []
    excerpts = []
    for name, nominal, count in (("flute-A4", 440.0, 9), ("violin-B3", 246.9, 19)):
        audio, rate = load_audio(data_root() / "phrases" / f"{name}.flac")
        partials = Partials(audio[0], rate, nominal)
        parts = components(audio[0], rate, device)
        found = partials.found_among(parts)
        audible = partials.above_noise()
        left = 10 * math.log10(power(audio[0] - parts.sum(0)).sum() / power(audio[0]).sum())
        missed = ", ".join(map(str, sorted(audible - found))) or "none"
        rows.append([name, len(parts), len(found), len(audible), missed, f"{left:.1f}"])

        slower = resample(audio[0], rate, RATE)
        counts = []
        for start in torch.linspace(0.25, 0.7, 5) * len(slower):
            piece = slower[int(start) :][:PAPER_LENGTH]
            partials = Partials(piece, RATE, nominal)
            first = set(range(1, count + 1))
            parts, peaks = music(piece, count)
            counts.append(
                [
                    len(partials.found_among(components(piece, RATE, device)) & first),
                    len(partials.found_among(parts) & first),
                    peaks_at_partials(peaks * RATE, partials.fundamental, count),
                ]
            )
        excerpts.append([name, count, *map(statistics.mean, zip(*counts, strict=True))])
    header = ["Note", "Components", "Partials found", "Above the noise", "Missed", "Residual (dB)"]
    table("Whole notes", header, rows)
    header = ["Note", "Of the first", "S-method", "MUSIC eigenvectors", "MUSIC peaks"]
    table(f"Partials found in {PAPER_LENGTH} samples, mean of five excerpts", header, excerpts)


def noisy_flute_counts(
    length: int, snr: float, resolution: float, generator: torch.Generator, device: str
) -> list[int]:
    """Partials found, other components, and MUSIC's two counts, for one draw of the noise."""
    true = synthetic_flute(length, generator)
    hiss = torch.randn(length, generator=generator)
    signal = true.sum(0) + hiss * true.sum(0).norm() / hiss.norm() / 10 ** (snr / 20)
    found = components(signal, RATE, device, resolution=resolution)
    parts, peaks = music(signal, len(true))
    ours, theirs = (int((matched_scores(each, true) >= MATCH).sum()) for each in (found, parts))
    return [ours, len(found) - ours, theirs, peaks_at_partials(peaks * RATE, FLUTE_HZ, len(true))]


def noise(device: str) -> None:
    """§5.2, and noise alone."""
    generator = torch.Generator().manual_seed(0)
    rows = []
    cases = [(length, snr, 60) for length in (PAPER_LENGTH, RATE) for snr in (9, 12, 15, 20)]
    for case in (*cases, (RATE, 9, 24)):
        counts = [noisy_flute_counts(*case, generator, device) for _ in range(DRAWS)]
        rows.append([*case, min(counts)[0], *map(statistics.mean, zip(*counts, strict=True))])
    header = ["Samples", "SNR (dB)", "Resolution", "Fewest found", "Mean", "Others"]
    header += ["MUSIC eigenvectors", "MUSIC peaks"]
    table(f"A synthetic flute of nine partials in white noise, {DRAWS} draws", header, rows)

    rows = []
    for length, draws in ((PAPER_LENGTH, 200), (RATE, 50), (30 * RATE, 5)):
        hisses = torch.randn(draws, length, generator=generator)
        rows.append([length, draws, sum(len(components(hiss, RATE, device)) for hiss in hisses)])
    table("White noise alone", ["Samples", "Draws", "Components in all"], rows)


def dense_decomposition(signal: Tensor, count: int) -> Tensor:
    """§4 to the letter, with an N × N SVD in every round, until there are ``count`` components."""
    found = []
    bins = torch.arange(len(signal) // 2 + 1, device=signal.device)
    while len(found) < count:
        matrix = autocorrelation_matrix(segment_s_method(signal, PAPER_TERMS)).real
        vectors = torch.linalg.svd(matrix).U.T[:PAPER_VECTORS]
        spectrum = torch.fft.rfft(signal)
        for pair in vectors.unflatten(0, (-1, 2)):
            found.append(pair.T @ (pair @ signal))
            centre = power(torch.fft.rfft(found[-1])).argmax()
            spectrum = spectrum * ((bins - centre).abs() > 2 * PAPER_TERMS)
        signal = torch.fft.irfft(spectrum, len(signal))
    return torch.stack(found[:count])


def timed(work: Callable[[], Tensor], repeats: int) -> tuple[Tensor, float]:
    """The result of ``work``, brought to the CPU, and the median of the seconds that it takes."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work().cpu()
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def speed(device: str) -> None:
    where = f"on {device}, {torch.get_num_threads()} threads"
    true = synthetic_flute(PAPER_LENGTH, torch.Generator().manual_seed(0))
    signal = true.sum(0).to(device)
    dense, slow = timed(partial(dense_decomposition, signal, len(true)), 3)
    banded, quick = timed(partial(components, signal, RATE, device), 21)
    rows = [
        [
            name,
            f"{1000 * seconds:.1f}",
            f"{slow / seconds:.0f}",
            int((matched_scores(found, dense) >= MATCH).sum()),
            f"{matched_scores(found, true).min():.1f}",
        ]
        for name, found, seconds in (("Dense SVD", dense, slow), ("SMethod", banded, quick))
    ]
    header = ["Solver", "Time (ms)", "Times faster", "Same components", "Worst SI-SDR (dB)"]
    table(f"{PAPER_LENGTH} samples of the synthetic flute {where}", header, rows)

    rows = []
    for name in ("sax-phrase", "vibraphone-C6"):
        audio, rate = load_audio(data_root() / "phrases" / f"{name}.flac")
        for times in (1, 2, 4):
            longer = audio[0].repeat(times)
            _, seconds = timed(partial(components, longer, rate, device), 3 if times == 1 else 1)
            length = len(longer) / rate
            rows.append([name, f"{length:.1f}", f"{seconds:.2f}", f"{length / seconds:.0f}"])
    table(f"Recordings {where}", ["Recording", "Length (s)", "Time (s)", "Times real time"], rows)


if __name__ == "__main__":
    run_sections(__doc__, [inharmonic, notes, noise, speed])
