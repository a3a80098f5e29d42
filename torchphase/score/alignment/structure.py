"""The passages of a score in the order of a performance: repeats, cuts, and music with no notes.

This is a Viterbi search over the score's frames and one more state, outside the score, through
which every jump passes. Like the warping, it goes frame by frame in NumPy.
"""

from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
import torch
from torch import Tensor

from torchphase.score.alignment.features import Heard, written
from torchphase.score.notes import Notes

CELLS, SHORTEST_FRAME = 2e7, 0.14
"""Frames are as short as this many cells of the search allow, down to these seconds."""

TEMPI = (1.0, 0.7, 0.5, 0.33, 0.2, 1.4, 2.0)
"""Multiples to try of the stretch at which the score fills the recording."""

HOLD, SKIP = 0.08, 0.1
"""The prices of standing still and of skipping a frame, as shares of the usual similarity."""

JUMP, JUMP_AT_END = 0.55, 0.25
"""Seconds of the usual similarity that it costs to leave or enter the score: anywhere, or at its
own end or start."""

OUTSIDE = 0.77
"""What pitched sound earns outside the score, as a share of the usual similarity."""

SHORTEST_GAP = 2.0
"""Seconds of pitched sound with no notes that count as a gap."""


@dataclass(frozen=True)
class Structure:
    """A score as it was played.

    Attributes:
        rows: For each played note, its index in the score.
        notes: The played notes, roughly at the recording's times.
        gaps: From when to when the recording has music that the score lacks.
        jumps: The times at which the players go to another place in the score.
        outside: The similarity that pitched sound earns in a gap.
        price: Of the repeats and gaps, in seconds of a perfect match.
    """

    rows: Tensor
    notes: Notes
    gaps: list[tuple[float, float]]
    jumps: list[float]
    outside: float
    price: float


def find_structure(score: Notes, heard: Heard) -> Structure | None:
    """None if the recording follows the score once and has no gap. The score starts at time 0."""
    factor = max(round(SHORTEST_FRAME / heard.period), int(len(heard) * (2 / CELLS) ** 0.5))
    period = factor * heard.period
    sound = heard.at(factor).sound.numpy()
    presence = np.linalg.norm(sound, axis=1)
    length = float(score.offset.max())
    filling = max(float(heard.presence.sum()) * heard.period, period) / length
    stretches = [filling * tempo for tempo in TEMPI] + [1.0] * (0.1 < filling < 10)
    scores = {
        s: written(
            replace(score, onset=score.onset * s, offset=score.offset * s), period
        ).sound.numpy()
        for s in stretches
        if length * s / period * len(sound) < 2 * CELLS
    }
    best = (sound @ next(iter(scores.values())).T).max(1)
    width = min(len(sound), round(3 / period) + 1)
    best = np.convolve(best, np.ones(width) / width, "valid")
    usual = max(float(np.quantile(best, 0.85)), 1e-3)
    stretch, (_, path) = max(
        ((s, _search(sound, presence, frames, usual, period)) for s, frames in scores.items()),
        key=lambda found: found[1][0],
    )
    edges = torch.cat([score.onset.unique(), score.offset.max()[None]])
    rows = []
    parts = []
    gaps = []
    jumps = []
    end = None
    time = 0.0
    for first, last in [*_passages(path), (len(path), len(path))]:
        start, stop = first * period, (last + 1) * period
        if presence[round(time / period) : first].sum() * period > SHORTEST_GAP:
            gaps.append((time, min(start, heard.duration)))
        if first == len(path):
            break
        since, until = (
            float(edges[(edges - frame * period / stretch).abs().argmin()])
            for frame in (path[first], path[last] + 1)
        )
        if until > since:
            jumps += [start] * (end is not None and since != end)
            rows.append(((score.onset >= since) & (score.onset < until)).nonzero()[:, 0])
            some = score[rows[-1]].shifted(-since)
            pace = (stop - start) / (until - since)
            offset = some.offset.clamp(max=until - since)
            parts.append(torch.stack([some.onset, offset]) * pace + start)
            end = until
            time = stop
    if not rows or not (gaps or jumps):
        return None
    onset, offset = torch.cat(parts, 1)
    order = torch.cat(rows)
    notes = replace(score[order], onset=onset, offset=offset)
    repeats = sum(bool(after[0] <= before[-1]) for before, after in pairwise(rows))
    price = usual * JUMP * (repeats + len(gaps) or -0.5)  # the plain path makes cuts for nothing
    return Structure(order, notes, gaps, jumps, OUTSIDE * usual, price)


def _search(
    sound: np.ndarray, presence: np.ndarray, score: np.ndarray, usual: float, period: float
) -> tuple[float, np.ndarray]:
    """What the best path earns, and its score frame for each of the recording's; −1 is outside."""
    outside = OUTSIDE * presence
    resting = 1 - np.linalg.norm(score, axis=1)
    entry = np.full(len(score), JUMP / period, np.float32)
    entry[0] = JUMP_AT_END / period
    total = np.full(len(score) + 2, -np.inf, np.float32)
    away = 0.0
    options = np.empty((4, len(score)), np.float32)
    left = []
    moves = np.empty((len(sound), len(score)), np.int8)
    for frame, heard in enumerate(sound / usual):
        options[0] = total[2:] - HOLD * presence[frame]
        options[1] = total[1:-1]
        options[2] = total[:-2] - SKIP
        options[3] = away - entry
        moves[frame] = options.argmax(0)
        total[2:] = options.max(0) + score @ heard + resting * outside[frame]
        leaving = total[2:] - entry[::-1]
        away = away + outside[frame]
        left.append(int(leaving.argmax()) if leaving.max() > away else -1)
        away = max(away, leaving.max())
    path = np.empty(len(sound), np.int64)
    state = -1
    for frame in range(len(sound) - 1, -1, -1):
        path[frame] = state = left[frame] if state < 0 else state
        if state >= 0:
            move = int(moves[frame, state])
            state = -1 if move == 3 else state - move
    return float(away), path


def _passages(path: np.ndarray) -> list[tuple[int, int]]:
    """The first and the last frame of each run that goes steadily through the score."""
    step = np.diff(path, prepend=-9)
    run = ((step < 0) | (step > 2) | (path - step < 0)).cumsum()
    runs = (list(frames) for _, frames in groupby(np.flatnonzero(path >= 0), key=run.__getitem__))
    return [(int(frames[0]), int(frames[-1])) for frames in runs]
