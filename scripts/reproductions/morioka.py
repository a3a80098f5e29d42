"""The experiments of Morioka (2003), and the figures of `harmonic_ar` and `embedding_ica`.

TORCHPHASE_DATA=DIR python -m scripts.reproductions.morioka [--only SECTION ...] [--device cuda]
"""

import csv
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.signal
import torch
import yaml
from torch import Tensor

from scripts.helpers.material import data_root, excerpt, guitar_chord
from scripts.helpers.measuring import best_seconds, run_sections
from torchphase.data import Bach10
from torchphase.dsp.ica import fast_ica
from torchphase.dsp.tuning import hz_to_midi, midi_to_hz
from torchphase.evaluation.metrics import si_sdr
from torchphase.io import load_audio
from torchphase.models import NMF, ComplexBasis
from torchphase.models.embedding_ica import EmbeddingICA
from torchphase.models.harmonic_ar import HarmonicAR
from torchphase.models.harmonic_ar.fit import normalised
from torchphase.score import Notes

RATE = 44100
EXCERPT = 3300
NOISE_FILTER = np.poly(
    [0.9 * np.exp(s * 0.3j) for s in (1, -1)] + [0.7 * np.exp(s * 1.5j) for s in (1, -1)]
)
SKLEARN_NAMES = {"logcosh": "logcosh", "gaussian": "exp", "kurtosis": "cube"}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def thesis_model(**changes: object) -> HarmonicAR:
    preset = Path(__file__).parents[2] / "configs" / "model" / "harmonic_ar_thesis.yaml"
    settings = yaml.safe_load(preset.read_text())
    del settings["defaults"]
    del settings["_target_"]
    return HarmonicAR(**settings | changes)


def tones(device: str, instrument: str = "") -> list[tuple[str, int, Tensor]]:
    """Name, MIDI pitch and samples of the notes in tones/."""
    folder = data_root() / "tones"
    with (folder / "index.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if instrument in ("", row["instrument"])]
    return [
        (
            Path(row["file"]).stem,
            int(row["pitch"]),
            load_audio(folder / row["file"])[0][0].to(device),
        )
        for row in rows
    ]


def cut(audio: Tensor, start: float, length: int = EXCERPT) -> Tensor:
    return audio[round(start * RATE) :][:length]


def whole_note(audio: Tensor, pitch: float) -> Notes:
    return Notes.from_rows([(0, len(audio) / RATE, pitch, "note")])


def decibels(signal: Tensor, error: Tensor) -> float:
    return 10 * math.log10(signal.square().sum() / error.square().sum())


def sampler(device: str) -> None:
    """§4.5.1 on 75 ms of each tone, and of Bach10 notes, on which the scoring was not tuned."""
    notes = tones(device)
    rows = []
    sets = {
        f"tones/ at {start} s": [(pitch, cut(audio, start)) for _, pitch, audio in notes]
        for start in (0.45, 0.7, 0.8)
    }
    chorale = Bach10(data_root() / "bach10", [1])[0]
    assert chorale.stems is not None
    stems = dict(zip(chorale.notes.parts, chorale.stems[:, 0].to(device), strict=True))
    sets["Bach10 01, every third note"] = [
        (pitch, cut(stems[part], (onset + offset) / 2))
        for onset, offset, pitch, part in list(chorale.notes)[::3]
    ]
    runs = [("marginal", HarmonicAR(), name) for name in sets]
    for scoring, model, name in [*runs, ("thesis", thesis_model(), next(iter(sets)))]:
        pitches, excerpts = zip(*sets[name], strict=True)
        found = [model.sample(audio, RATE) for audio in excerpts]
        ratio = torch.cat([one.frequency for one in found]).cpu() / midi_to_hz(
            torch.tensor(pitches)
        )
        right, *octaves = ((ratio * factor - 1).abs() <= 0.05 for factor in (1, 2, 0.5))
        accepted = torch.cat([one.acceptance for one in found])
        shares = (f"{x.float().mean():.0%}" for x in (right, right + sum(octaves), accepted))
        rows.append((scoring, name, len(found), *shares))
    table(("Scoring", "Excerpts", "Count", "Within 5 %", "Or an octave off", "Accepted"), rows)


def noisy_tone(
    f0: float, stiffness: float, partials: int, snr: float, seed: int
) -> tuple[Tensor, float]:
    """0.5 s of partials falling as 1/n in AR(4) noise, and the Cramér-Rao bound in cents."""
    chance = np.random.default_rng(seed)
    time = np.arange(RATE // 2) / RATE
    number = np.arange(1, partials + 1)[:, None]
    ratio = number * np.sqrt((1 + stiffness * number**2) / (1 + stiffness))
    phase = 2 * np.pi * (f0 * ratio * time + chance.random((partials, 1)))
    tone = (np.cos(phase) / number).sum(0)
    noise = scipy.signal.lfilter([1], NOISE_FILTER, chance.standard_normal(len(time)))
    spread = tone.std() / noise.std() * 10 ** (-snr / 20)
    by_f0 = -(2 * np.pi * ratio * time * np.sin(phase) / number).sum(0)
    slopes = scipy.signal.lfilter(
        NOISE_FILTER, [1], np.vstack([by_f0, np.cos(phase), np.sin(phase)])
    )
    bound = spread * math.sqrt(np.linalg.inv(slopes @ slopes.T)[0, 0])
    return torch.from_numpy(tone + spread * noise).float(), 1200 * math.log2(1 + bound / f0)


def precision(device: str) -> None:
    """The error of a note's f0 at 10 dB, over 12 draws of the noise."""
    rows = []
    for f0 in (110.7, 331.3, 884.1):
        draws = [noisy_tone(f0, 0, 8, 10, seed) for seed in range(12)]
        row = [f0, f"{np.mean([bound for _, bound in draws]):.4f}"]
        for pitch in ("steady", "moving"):
            fits = [HarmonicAR(pitch=pitch).analyze(tone.to(device), RATE).fit for tone, _ in draws]
            longest = torch.stack([fit.note_f0[fit.grid.note.mode().values] for fit in fits])
            row.append(f"{(1200 * (longest / f0).log2()).square().mean().sqrt():.4f}")
        rows.append(row)
    table(("f0 (Hz)", "Cramér-Rao bound (cents)", "RMS error, steady", "RMS error, moving"), rows)


def stiff_string(device: str) -> None:
    """The inharmonicity of 15 partials at 20 dB, over 4 draws, without notes."""
    rows = []
    for f0, stiffness in ((82.4, 1e-4), (220.0, 3e-4), (523.3, 1e-3), (1046.5, 3e-3)):
        draws = [noisy_tone(f0, stiffness, 15, 20, seed)[0].to(device) for seed in range(4)]
        fits = [HarmonicAR().analyze(tone, RATE).fit for tone in draws]
        found = torch.stack([fit.inharmonicity[fit.grid.note.mode().values] for fit in fits])
        rows.append((f0, stiffness, f"{(found / stiffness - 1).abs().max():.2%}"))
    table(("f0 (Hz)", "B", "Largest error"), rows)


def clarinet(device: str) -> None:
    """§4.5.2: partials 2 and 4 against 1, 3 and 5, beside open and conical bores."""
    rows = []
    for name, pitch, audio in tones(device):
        if name.startswith("clarinet") or name in ("alto-flute-55", "oboe-58", "bassoon-56"):
            held = cut(audio, 0.45)
            fit = HarmonicAR().analyze(held, RATE, whole_note(held, pitch)).fit
            level = 20 * fit.intensity.mean(0)[:5].log10()
            rows.append(
                (
                    name,
                    *(f"{x - level[0]:.0f}" for x in level[1:]),
                    f"{level[1::2].mean() - level[::2].mean():.1f}",
                )
            )
    table(("Tone", "Partial 2 (dB re 1)", "3", "4", "5", "Even − odd"), rows)


def piano(device: str) -> None:
    """§4.5.4: how much of each piano note the partials explain, from 0.1 s on."""
    rows = []
    for name, pitch, audio in tones(device, "piano"):
        held = cut(audio, 0.1, RATE // 2)
        row = [name]
        for inharmonic in (False, True):
            model = HarmonicAR(inharmonic=inharmonic, pitch="steady", periods=16)
            result = model.separate(held, RATE, whole_note(held, pitch))
            row.append(f"{decibels(held, result.residual):.1f}")
        rows.append((*row, f"{result.fit.inharmonicity[0]:.1e}"))
    table(("Tone", "Harmonic (dB)", "Inharmonic (dB)", "B"), rows)


def ica(device: str) -> None:
    """§3.4: where the components' magnitude lies, for notes and for chords."""
    notes = {name: (pitch, cut(audio, 0.45, RATE // 10)) for name, pitch, audio in tones(device)}
    rows = []
    for names in (
        "piano-47",
        "piano-72",
        "violin-70",
        "alto-flute-83",
        "piano-65 piano-79",
        "violin-63 violin-70",
        "clarinet-57 oboe-81",
        "bassoon-48 violin-74",
    ):
        pitches, audios = zip(*(notes[name] for name in names.split()), strict=True)
        fit = EmbeddingICA().analyze(torch.stack([a / a.std() for a in audios]).sum(0), RATE).fit
        share = fit.components.magnitude / fit.components.magnitude.sum()
        near = (hz_to_midi(fit.frequency)[:, None] - share.new_tensor(pitches)).abs() < 0.5
        shares = " + ".join(f"{value:.0%}" for value in share @ near.double())
        rows.append(
            (
                names.replace(" ", " + "),
                fit.suggested_window,
                shares,
                f"{share @ (~near.any(1)).double():.0%}",
            )
        )
    table(("Sound", "Suggested window", "Magnitude at each note's pitch", "Elsewhere"), rows)


def separation(device: str) -> None:
    """Mean SI-SDR beside the other models, on the guitar chord and 6 s of each chorale."""
    chorales = Bach10(data_root() / "bach10", [1, 2, 3, 4, 5])
    rows = []
    for piece in (guitar_chord(), *(excerpt(chorales[i], 10, 6) for i in range(len(chorales)))):
        assert piece.stems is not None
        row = [piece.name]
        for model in (HarmonicAR(), NMF(), ComplexBasis()):
            stems = model.separate(piece.audio.to(device), piece.sample_rate, piece.notes).stems
            row.append(f"{si_sdr(stems.cpu(), piece.stems).mean():.1f}")
        rows.append(row)
    table(("Mixture", "harmonic_ar (dB)", "nmf", "complex_basis"), rows)


def dense_fit(y: Tensor, f0: float, partials: int, order: int, iterations: int) -> Tensor:
    """§4.3.1 with the matrices D and A as printed. Returns Dθ."""
    t = torch.arange(len(y), dtype=y.dtype, device=y.device)
    hop = 256
    offset = (t[:, None] - hop * t[: math.ceil((len(y) - 1) / hop) + 1]) / hop
    bases = (offset.clamp(-1, 1) * math.pi / 2).cos().square()
    angle = 2 * math.pi * f0 / RATE * t[:, None] * t[1 : partials + 1]
    d = (bases[:, :, None] * torch.cat([angle.cos(), angle.sin()], 1)[:, None]).flatten(1)
    a = torch.eye(len(y), dtype=y.dtype, device=y.device)
    for _ in range(iterations):
        ad = a @ d
        mean = d @ torch.linalg.solve(ad.T @ ad, ad.T @ (a @ y))
        v = (y - mean).cpu().numpy()
        rho = np.array([v[lag:] @ v[: len(v) - lag] for lag in range(order + 1)])
        for lag, alpha in enumerate(scipy.linalg.solve_toeplitz(rho[:-1], rho[1:]), 1):
            a.diagonal(-lag).fill_(-alpha)
    return mean


def speed(device: str) -> None:
    """Wall times, and FastICA beside scikit-learn's."""
    tone = normalised(noisy_tone(330.0, 0, 10, 10, 0)[0][:EXCERPT].double().to(device))
    notes = whole_note(tone, 69 + 12 * math.log2(330 / 440))
    model = thesis_model()
    settings = (330.0, model.partials, model.order, model.iterations)
    ours = model.separate(tone, RATE, notes).stems[0]
    literal = dense_fit(tone, *settings)
    phrase, rate = load_audio(data_root() / "phrases" / "sax-phrase.flac")
    banded, dense, sampling, analysis = best_seconds(
        [
            lambda: model.separate(tone, RATE, notes),
            lambda: dense_fit(tone, *settings),
            lambda: HarmonicAR().sample(tone.float(), RATE),
            lambda: HarmonicAR().analyze(phrase.to(device), rate),
        ],
        repeats=7,
    )
    difference = (ours - literal).norm() / literal.norm()
    table(
        ("Task", "Seconds", "Comparison"),
        [
            (
                "One fit of 3300 samples",
                f"{banded:.4f}",
                f"{dense / banded:.0f} times the dense form; they differ by {difference:.0e}",
            ),
            ("Sampler, one excerpt", f"{sampling:.3f}", ""),
            (
                "analyze, sax-phrase",
                f"{analysis:.2f}",
                f"{phrase.shape[1] / rate / analysis:.0f} times real time",
            ),
        ],
    )
    table(
        (
            "Contrast",
            "fast_ica (s)",
            "scikit-learn, deflation",
            "scikit-learn, parallel",
            "Worst correlation with a source",
        ),
        [_ica_race(contrast, device) for contrast in SKLEARN_NAMES],
    )


def _ica_race(contrast: str, device: str) -> list[str]:
    """Twenty sources of 20 000 samples, half flat and half peaky, to the same tolerance."""
    from sklearn.decomposition import FastICA

    chance = np.random.default_rng(0)
    sources = np.vstack([chance.uniform(-1, 1, (10, 20_000)), chance.laplace(size=(10, 20_000))])
    mixtures = (chance.standard_normal((20, 20)) @ sources).astype(np.float32)
    tensor = torch.from_numpy(mixtures).to(device)

    def theirs(algorithm: str) -> Callable[[], np.ndarray]:
        model = FastICA(algorithm=algorithm, fun=SKLEARN_NAMES[contrast], random_state=0)
        return lambda: model.fit_transform(mixtures.T).T

    def ours() -> np.ndarray:
        return (
            fast_ica(tensor, contrast=contrast, generator=torch.Generator().manual_seed(0))
            .sources.cpu()
            .numpy()
        )

    with warnings.catch_warnings(action="ignore"):
        runs = (ours, theirs("deflation"), theirs("parallel"))
        worst = [abs(np.corrcoef(sources, run())[:20, 20:]).max(1).min() for run in runs]
        return [
            contrast,
            *(f"{best_seconds([run])[0]:.3f}" for run in runs),
            " / ".join(f"{w:.3f}" for w in worst),
        ]


if __name__ == "__main__":
    run_sections(
        __doc__, [sampler, precision, stiff_string, clarinet, piano, ica, separation, speed]
    )
