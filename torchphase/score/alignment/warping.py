"""From a rough path through all of a score to a fine one in a band around it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchphase.score.alignment.features import Heard, written
from torchphase.score.alignment.path import Path, best_gains, best_path
from torchphase.score.notes import Notes

ROUGH_CELLS = 40
"""The rough search has this many cells for each frame of the recording, so its work is linear."""

ZOOM, RADIUS = 4, 6
"""Each search has frames this many times shorter than the last, and may leave the last path by
this many of the longer frames."""

TEMPO_GUESSES = (1.0, 0.7, 0.5, 1.4)
"""Multiples of a first tempo to try. Speech or tuning before the music makes that one too slow."""

TEMPO_SECONDS, TEMPO_STEPS = 1.0, 7
"""The local tempo is the median of this many tempi over such spans, which a fermata cannot sway."""

TEMPO_RANGE = 3.0
"""The ratio by which the local tempo is expected to leave the overall one, at most."""

LONGEST_SCORE = 400
"""A score is tried at its written tempo if it is then at most this many recordings long."""


@dataclass(frozen=True)
class Warp:
    """Seconds of the recording at rising seconds of the score, with straight lines between."""

    score: np.ndarray
    audio: np.ndarray

    def __call__(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.score, self.audio)

    def inverse(self) -> "Warp":
        return Warp(self.audio, self.score)

    def applied(self, notes: Notes) -> Notes:
        onset, offset = (torch.from_numpy(self(t.numpy())) for t in (notes.onset, notes.offset))
        return replace(notes, onset=onset, offset=offset)


@dataclass(frozen=True)
class Match:
    """The outcome of a search.

    Attributes:
        warp: The path.
        stretch: Seconds of the recording for a second of the score, overall.
        factor: The length of the path's frames, in the finest frames.
        gain: What the path earns, in seconds of a perfect match.
    """

    warp: Warp
    stretch: float
    factor: int
    gain: float


def key_gains(notes: Notes, heard: Heard, shifts: Tensor) -> Tensor:
    """What the best rough path earns for each transposition, in seconds of a perfect match."""
    gains = []
    for stretch in _first_stretches(notes, heard):
        factor = _rough_factor(notes, heard, stretch)
        period = factor * heard.period
        score = written(_stretched(notes, stretch), period, shifts)
        gains.append(best_gains(score, heard.at(factor), period) * period)
    return torch.from_numpy(np.max(gains, axis=0))


def best_match(notes: Notes, heard: Heard) -> Match:
    """The best path, at the finest resolution, for notes that start at time 0."""
    matches = []
    for stretch in _first_stretches(notes, heard):
        match = _rough_match(notes, heard, stretch)
        while match.factor > 1:
            match = _finer_match(notes, heard, match)
        matches.append(match)
    return max(matches, key=lambda match: match.gain)


def _first_stretches(notes: Notes, heard: Heard) -> list[float]:
    """The stretch that fills the recording's pitched span, and none at all for an excerpt."""
    length = float(notes.offset.max())
    mass = heard.presence.square().cumsum(0)
    start, end = (int((mass < share * mass[-1]).sum()) for share in (0.02, 0.98))
    filling = (end - start + 1) / 0.96 * heard.period / length
    return [filling, 1.0] if 1 / LONGEST_SCORE < filling < 0.8 else [filling]


def _rough_factor(notes: Notes, heard: Heard, stretch: float) -> int:
    rows = float(notes.offset.max()) * stretch / heard.period
    return max(2, round((max(rows, len(heard)) * len(heard)) ** 0.25 / ROUGH_CELLS**0.5))


def _rough_match(notes: Notes, heard: Heard, stretch: float) -> Match:
    """The best path through the whole of both, at the best of several tempi."""
    factor = _rough_factor(notes, heard, stretch)
    period = factor * heard.period
    features = heard.at(factor)
    matches = []
    for guess in TEMPO_GUESSES:
        path = best_path(written(_stretched(notes, stretch * guess), period), features, period)
        rows = np.arange(len(path.edges)) * (period / stretch / guess)
        matches.append(_match(path, rows, stretch * guess, factor, heard))
    return max(matches, key=lambda match: match.gain)


def _finer_match(notes: Notes, heard: Heard, match: Match) -> Match:
    """Search near a path, in shorter frames, with the score at the path's local tempo."""
    factor = max(1, match.factor // ZOOM)
    pace = _pace(match, float(notes.offset.max()))
    period = factor * heard.period
    features = heard.at(factor)
    paced = pace.applied(notes)
    if factor == 1:  # on the grid, each note begins with a row and no row mixes two chords
        onset = (paced.onset / period).round()
        offset = (paced.offset / period).round().maximum(onset + 1)
        paced = replace(paced, onset=onset * period, offset=offset * period)
    score = written(paced, period, attacks=factor == 1)
    rows = pace.inverse()(np.arange(len(score) + 1) * period)
    centre = match.warp(rows) / period
    reach = RADIUS * max(ZOOM, match.factor) // factor
    around = np.pad(centre, reach, "edge")
    band = np.stack([around[: len(score)] - reach, around[2 * reach + 1 :] + reach])
    path = best_path(score, features, period, band.clip(0, len(features)).astype(np.int64))
    return _match(path, rows, match.stretch, factor, heard)


def _match(path: Path, rows: np.ndarray, stretch: float, factor: int, heard: Heard) -> Match:
    warp = Warp(rows, (path.edges * factor - 0.5) * heard.period)
    return Match(warp, stretch, factor, path.gain * factor * heard.period)


def _stretched(notes: Notes, stretch: float) -> Notes:
    return replace(notes, onset=notes.onset * stretch, offset=notes.offset * stretch)


def _pace(match: Match, length: float) -> Warp:
    """The score at the tempo of a path, without the path's pauses and jumps."""
    step = TEMPO_SECONDS / match.stretch
    half = TEMPO_STEPS // 2
    time = np.arange(int(length / step) + 3) * step
    spans = np.diff(match.warp(time))
    spans = np.pad(
        np.where(time[1:] <= length, spans, TEMPO_SECONDS), half, constant_values=TEMPO_SECONDS
    )
    spans = np.median(sliding_window_view(spans, TEMPO_STEPS), axis=1)
    spans = spans.clip(TEMPO_SECONDS / TEMPO_RANGE, TEMPO_SECONDS * TEMPO_RANGE)
    return Warp(time, np.concatenate([[0], spans.cumsum()]))
