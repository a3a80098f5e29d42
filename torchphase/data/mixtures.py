"""Telling a mixture that lies among its stems from a stem, by its sound."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import nnls

from torchphase.dsp.waveform import resampled
from torchphase.io.audio import AudioFile

EXPLAINED, EXPLAINED_IF_NAMED = 0.6, 0.2
"""The share of a mixture's energy that a sum of the other tracks gives, at least, after mastering.
A stem with the others' bleed stays far below it."""

SPANS = 4
SECONDS = 5.0
RATE = 8000
LATEST = 0.1
"""Seconds by which an encoder or a plug-in may have moved a mixture."""

_NAMED = re.compile(r"mix|bounce|master|tutti|full|\ball\b|\bsum\b", re.IGNORECASE)

log = logging.getLogger(__name__)


def without_mixtures(others: Sequence[Path], stems: Sequence[Path]) -> list[Path]:
    """Those of ``others`` that are no sum of the other files. The rest are named in a warning."""
    if not (left := list(others)):
        return left
    files = {path: AudioFile(path) for path in (*stems, *others)}
    seconds = max(file.length / file.sample_rate for file in files.values())
    sounds = {path: _excerpts(file, seconds) for path, file in files.items()}
    while left and len(sounds) > 1:
        shares = {path: _explained(path, sounds) for path in left}
        path = max(left, key=lambda path: shares[path] + 0.5 * _is_named(path))
        if shares[path] < (EXPLAINED_IF_NAMED if _is_named(path) else EXPLAINED):
            break
        log.warning("%s: is a mixture of the other files, so it is left out", path)
        left.remove(path)
        del sounds[path]
    for path in filter(_is_named, left):
        log.warning("%s: is no sum of the other files, so it is added in as a stem", path)
    return left


def _is_named(path: Path) -> bool:
    return bool(_NAMED.search(path.stem.replace("_", " ")))


def _excerpts(file: AudioFile, seconds: float) -> np.ndarray:
    """Of one channel, at one rate, spread over so many seconds."""
    span = min(SECONDS, seconds / SPANS)
    rate = file.sample_rate
    starts = (round(number * seconds / SPANS * rate) for number in range(SPANS))
    pieces = (
        file.read(start, start + round(span * rate) + rate // 100).mean(0) for start in starts
    )
    return (
        torch.cat([resampled(p, rate, RATE)[: int(span * RATE) + 1] for p in pieces])
        .double()
        .numpy()
    )


def _explained(path: Path, sounds: dict[Path, np.ndarray]) -> float:
    """By positive gains alone, or any stem would be the mixture less the rest."""
    own = sounds[path]
    rest = np.stack([sound for p, sound in sounds.items() if p != path], 1)
    if not (energy := own @ own):
        return 0.0
    lags = {0, _lag(own, rest.sum(1))}
    return 1 - min(nnls(rest, np.roll(own, -lag))[1] for lag in lags) ** 2 / energy


def _lag(sound: np.ndarray, reference: np.ndarray) -> int:
    """The samples by which it is late, at the peak of their cross-correlation."""
    size = next_fast_len(len(sound), real=True)
    most = min(round(LATEST * RATE), len(sound) // 2)
    correlation = irfft(rfft(sound, size) * rfft(reference, size).conj(), size)
    lags = np.arange(-most, most + 1)
    return int(lags[correlation[lags].argmax()])
