"""Dynamic time warping in a band, with open ends.

Every frame of the recording is counted exactly once, so no path wins by being short or long. A
path earns the similarity of the frames that it pairs, and pays for leaving the score's tempo.

The recursion goes row by row and cannot be batched over time, so it runs in NumPy on the host.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchphase.score.alignment.features import Features

UNRELATED = 0.15
"""The similarity that a frame must pass to be better paired than left before or after the music."""

HOLD, SKIP = 0.05, 0.08
"""The price of a frame of the recording for which the score stands still, and of the reverse."""

ROUGH_STIFFNESS = 2.0
"""Both prices are this much higher without attacks to go by, or a path strays into other voices."""

PAUSE = 0.02
"""The most that a held frame costs, however unlike the score: a breath, a cough, a page turn."""

ATTACK_WEIGHT = 2.4
"""A matching attack earns as much as this many frames of a perfect match."""

OMISSION, OMISSION_SECONDS = 0.04, 0.15
"""Leaving out the score's start or end costs this for each frame of the recording, times the
share left out, and as much as these seconds of a perfect match earn."""

BLOCK_ROWS = 64


@dataclass(frozen=True)
class Path:
    """A pairing of the score's frames with the recording's.

    Attributes:
        edges: ``[score frames + 1]``. Score frame n takes the recording's frames from ``edges[n]``
            up to ``edges[n + 1]``, which may be none.
        gain: What the path earns.
    """

    edges: np.ndarray
    gain: float


def best_gains(score: Features, heard: Features, period: float) -> np.ndarray:
    """What the best path earns, for each score of a batch."""
    return _Search(score, heard, period, None, trace=False).gain


def best_path(
    score: Features, heard: Features, period: float, band: np.ndarray | None = None
) -> Path:
    """``band[2, score frames]`` holds the first and last edge that each frame may lie between."""
    search = _Search(score, heard, period, band, trace=True)
    return Path(search.traced(), float(search.gain))


class _Search:
    """Row n holds the best gain of a path that ends score frame n at each edge within its band."""

    def __init__(
        self, score: Features, heard: Features, period: float, band: np.ndarray | None, trace: bool
    ) -> None:
        rows = len(score)
        self.band = np.array([[0], [len(heard)]]).repeat(rows, 1) if band is None else band
        self.moves: list[tuple[np.ndarray, ...]] = []
        share = np.arange(rows + 1) / rows
        omitted = OMISSION * len(heard) * share + (share > 0) * OMISSION_SECONDS / period
        total = np.zeros((*score.sound.shape[:-2], len(heard) + 1), np.float32)
        total[..., self.band[1, 0] + 1 :] = -np.inf
        endings = []
        self.ends = []
        skip = np.float32(SKIP * _stiffness(score))
        for row, (low, high, paired, held) in enumerate(_rows(score, heard, self.band)):
            before = np.maximum(total[..., low : high + 1], np.float32(-omitted[row]))
            entered = before - skip
            stepped = before[..., :-1] + paired
            np.maximum(entered[..., 1:], stepped, out=entered[..., 1:])
            lead = entered - held
            best = np.maximum.accumulate(lead, axis=-1)
            if trace:
                opens = before > total[low : high + 1]
                self.moves.append((best > lead, entered[1:] == stepped, opens))
            total[..., low : high + 1] = best = best + held
            endings.append(best.max(-1))
            self.ends.append(low + best.argmax() if trace else 0)
        self.endings = np.stack(endings, -1) - omitted[-2::-1]
        self.gain = self.endings.max(-1)

    def traced(self) -> np.ndarray:
        last = int(self.endings.argmax())
        edge = self.ends[last]
        edges = np.full(len(self.moves) + 1, edge)
        for row in range(last, -1, -1):
            holds, steps, opens = self.moves[row]
            low = self.band[0, row]
            while holds[edge - low]:
                edge -= 1
            edge -= edge > low and steps[edge - low - 1]
            edges[row] = edge
            if opens[edge - low]:
                edges[:row] = edge
                break
        return edges


def _stiffness(score: Features) -> float:
    return ROUGH_STIFFNESS if score.attack is None else 1.0


def _rows(
    score: Features, heard: Features, band: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
    """For each score frame: its band, each pairing's gain, and the running gain of holding."""
    for first in range(0, len(score), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        start, end = band[0, rows].min(), band[1, rows].max()
        sound = score.sound[..., rows, :].numpy()
        paired = sound @ heard.sound[start:end].numpy().T
        paired -= UNRELATED * np.linalg.norm(sound, axis=-1, keepdims=True)
        held = np.zeros((*paired.shape[:-1], end - start + 1), np.float32)
        np.maximum(paired - HOLD * _stiffness(score), -PAUSE).cumsum(-1, out=held[..., 1:])
        if score.attack is not None and heard.attack is not None:
            paired += ATTACK_WEIGHT * (score.attack[rows] @ heard.attack[start:end].T).numpy()
        for row, (low, high) in enumerate(band[:, rows].T.tolist()):
            span = slice(low - start, high - start)
            yield low, high, paired[..., row, span], held[..., row, span.start : span.stop + 1]
