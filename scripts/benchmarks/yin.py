"""YIN against librosa.yin: accuracy on Bach10's stems and on vocadito, and speed.

TORCHPHASE_DATA=... python -m scripts.benchmarks.yin [--only SECTION] [--device cuda]
"""

import time
from collections.abc import Callable

import librosa
import mir_eval
import numpy as np
import scipy.io
import torch
from torch import Tensor

from scripts.helpers import material
from scripts.helpers.measuring import run_sections
from torchphase.data.bach10 import FIRST_FRAME, FRAME_PERIOD, PARTS, Bach10
from torchphase.dsp.pitch import yin
from torchphase.io import load_audio

FMIN, FMAX, HOP = 65.0, 2093.0, 0.01
"""librosa's recommended range, C2 to C7. Its default frame of 2048 samples is kept."""


def ours(audio: Tensor, sample_rate: int) -> np.ndarray:
    return yin(audio, sample_rate, fmin=FMIN, fmax=FMAX, hop=HOP).frequency.cpu().numpy()


def ours_by_default(audio: Tensor, sample_rate: int) -> np.ndarray:
    return yin(audio, sample_rate, hop=HOP).frequency.cpu().numpy()


def theirs(audio: Tensor, sample_rate: int) -> np.ndarray:
    hop = round(HOP * sample_rate)
    return librosa.yin(audio.cpu().numpy(), sr=sample_rate, fmin=FMIN, fmax=FMAX, hop_length=hop)


TRACKERS: dict[str, Callable[[Tensor, int], np.ndarray]] = {
    "librosa.yin": theirs,
    "yin": ours,
    "yin, default range": ours_by_default,
}


def melody_scores(times: np.ndarray, true: np.ndarray, found: np.ndarray) -> dict[str, float]:
    """mir_eval's scores. A negative frequency is the guess of an unvoiced frame."""
    return mir_eval.melody.evaluate(times, true, HOP * np.arange(len(found)), found)


def bach10(device: str) -> None:
    corpus = Bach10(material.data_root() / "bach10")
    scores: dict[str, list[float]] = {name: [] for name in TRACKERS}
    for piece in corpus:
        assert piece.stems is not None
        pitches = scipy.io.loadmat(corpus.root / piece.name / f"{piece.name}-GTF0s.mat")["GTF0s"]
        times = FIRST_FRAME + FRAME_PERIOD * np.arange(pitches.shape[1])
        for stem, pitch in zip(piece.stems[:, 0].to(device), pitches, strict=True):
            true = np.where(pitch > 0, librosa.midi_to_hz(pitch), 0)
            for name, tracker in TRACKERS.items():
                found = tracker(stem, piece.sample_rate)
                scores[name].append(melody_scores(times, true, found)["Raw Pitch Accuracy"])
    print(f"Raw pitch accuracy on Bach10: {', '.join(PARTS)}; mean")
    for name, values in scores.items():
        by_part = np.reshape(values, (-1, len(PARTS))).mean(0)
        print(f"  {name:20}", *(f"{value:.3f}" for value in by_part), f" {by_part.mean():.4f}")


def vocadito(device: str) -> None:
    folder = material.data_root() / "vocadito"
    audio, sample_rate = load_audio(folder / "vocadito_1.flac")
    voice = audio.mean(0).to(device)
    times, true = np.loadtxt(folder / "vocadito_1_f0.csv", delimiter=",").T
    print("Raw pitch accuracy on vocadito")
    for name, tracker in TRACKERS.items():
        scores = melody_scores(times, true, tracker(voice, sample_rate))
        print(f"  {name:20} {scores['Raw Pitch Accuracy']:.4f}")
    track = yin(voice, sample_rate, hop=HOP)
    signed = torch.where(track.voiced, track.frequency, -track.frequency).cpu().numpy()
    print("With its voicing decision, yin has")
    for measure, value in melody_scores(times, true, signed).items():
        print(f"  {measure:20} {value:.4f}")


def speed(device: str) -> None:
    piece = Bach10(material.data_root() / "bach10")[0]
    assert piece.stems is not None
    stem = piece.stems[PARTS.index("saxphone"), 0].to(device)
    seconds = len(stem) / piece.sample_rate
    taken: dict[str, list[float]] = {name: [] for name in TRACKERS}
    for _ in range(6):
        for name, tracker in TRACKERS.items():
            start = time.perf_counter()
            tracker(stem, piece.sample_rate)
            taken[name].append(time.perf_counter() - start)
    print(f"Best of 6 on {seconds:.0f} s of saxophone; {device}, {torch.get_num_threads()} threads")
    for name, times in taken.items():
        best = min(times)
        ratio = min(taken["librosa.yin"]) / min(times)
        print(f"  {name:20} {seconds / best:.0f} times real time, {ratio:.1f} times librosa.yin")


if __name__ == "__main__":
    run_sections(__doc__, [bach10, vocadito, speed])
