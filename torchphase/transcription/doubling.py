"""Notes that hide under others, in unison or at an octave, and that a part's own course betrays."""

from typing import NamedTuple

import numpy as np

from torchphase.transcription.assignment import Assignment, log_odds
from torchphase.transcription.base import Candidates
from torchphase.transcription.features import FRAME_PERIOD, LOWEST, PITCHES

SHORTEST, LONGEST_GAP = 0.12, 4.0
"""Seconds of an added note, and those over which a silence turns into a rest."""

BIAS, BUSY, EVIDENCE, UNISON, HELD = 0.5, 7.0, 0.8, 1.0, 1.0
"""The log odds of a note in a line's gap: at first; for a line that seldom rests, if all others
play; per unit of the transcriber's log odds; for a unison; and for holding the note before."""

LEAP, REGISTER, TIMBRE = 0.25, 0.05, 0.1
"""Against it: per semitone from the line's neighbouring notes, per semitone from its mean pitch,
and per nat by which the note that it doubles suits the line badly."""

STRUCK_TOO, TOGETHER = 1.5, 0.04
"""The log odds that a chord holds a line's note too, if they start within so many seconds."""

HABIT = 4
"""Those odds count half for a player of chords who has only so many notes."""

INTERVALS = (0, 12, -12, 19, 24)
"""Semitones above another part's note at which a note may hide."""


class Added(NamedTuple):
    """A note in frames, like the candidate ``source``."""

    source: int
    first: int
    end: int
    pitch: float
    part: int
    odds: float


class Doublings(NamedTuple):
    """Columns of `Notes`, and the candidates that lend them their other columns."""

    source: np.ndarray
    onset: np.ndarray
    offset: np.ndarray
    pitch: np.ndarray
    part: np.ndarray
    confidence: np.ndarray


def doublings(found: Candidates, result: Assignment) -> Doublings:
    """Further notes for the gaps of each line, and for the chords under a line's notes."""
    rows: list[Added] = []
    if found.roll is not None and found.doubled is not None and len(result.lines) > 1:
        roll = found.roll.float().numpy(force=True)
        doubled = found.doubled.float().numpy(force=True)
        texture = _Texture(found, roll, doubled, result)
        for part in np.flatnonzero(texture.playing.any(0)).tolist():
            rows += texture.in_gaps(part) if result.lines[part] else texture.in_chords(part)
    source, first, end, pitch, part, odds = np.array(rows, float).reshape(-1, 6).T
    onset, offset = first * FRAME_PERIOD, end * FRAME_PERIOD
    confidence = (1 / (1 + np.exp(-odds))).round(2)
    return Doublings(
        source.astype(np.int64), onset, offset, pitch, part.astype(np.int64), confidence
    )


class _Texture:
    """Who plays when, in frames."""

    def __init__(
        self, found: Candidates, roll: np.ndarray, doubled: np.ndarray, result: Assignment
    ) -> None:
        notes = found.notes
        self.result = result
        self.doubled = doubled
        self.pitch = notes.pitch.numpy(force=True)
        self.part = result.part
        times = np.stack([notes.onset.numpy(force=True), notes.offset.numpy(force=True)])
        self.first, self.end = np.round(times / FRAME_PERIOD).astype(int).clip(0, len(roll))
        edges = np.zeros((len(roll) + 1, len(result.lines) + 1))
        np.add.at(edges, (self.first, self.part), 1)
        np.add.at(edges, (self.end, self.part), -1)
        self.playing = edges.cumsum(0)[:-1, :-1] > 0
        self.taken = self.part < len(result.lines)
        self.unsuited = result.cost - result.cost.min(1, keepdims=True)
        self.heard = np.pad(roll.cumsum(0, dtype=float), ((1, 0), (0, 0)))
        nearest = np.round(self.pitch).astype(int) - LOWEST
        rows = np.add.outer(nearest, [0, -1, 1]).clip(0, PITCHES - 1)
        mass = self.heard[self.end[:, None], rows] - self.heard[self.first[:, None], rows]
        self.row = rows[np.arange(len(rows)), mass.argmax(1)]  # the rows follow the tuning

    def in_chords(self, part: int) -> list[Added]:
        own = np.flatnonzero(self.part == part)
        notes = np.flatnonzero(self.taken & (self.part != part))
        reach = round(TOGETHER / FRAME_PERIOD)
        chord = own.take(np.searchsorted(self.first[own], self.first[notes] - reach), mode="clip")
        odds = (
            STRUCK_TOO * len(own) / (len(own) + HABIT)
            + EVIDENCE * log_odds(self.doubled[notes])
            - TIMBRE * self.unsuited[notes, part]
        )
        struck = (np.abs(self.first[chord] - self.first[notes]) <= reach) & (odds > 0)
        columns = (
            notes,
            self.first[chord],
            self.end[chord],
            self.pitch[notes],
            np.full(len(notes), part),
            odds,
        )
        return [Added(*row) for row in zip(*(column[struck] for column in columns), strict=True)]

    def in_gaps(self, line: int) -> list[Added]:
        others = np.delete(self.playing, line, 1).mean(1)
        steady = (self.playing[:, line] @ others) / (others.sum() + 1e-9)
        busy = steady * np.r_[0, others.cumsum()]
        own = np.flatnonzero(self.part == line)
        gaps = np.flatnonzero(np.diff(np.r_[0, ~self.playing[:, line], 0])).reshape(-1, 2)
        added = []
        for start, stop in gaps[np.diff(gaps)[:, 0] * FRAME_PERIOD > SHORTEST]:
            offers = self._offers(line, own, busy, start, stop)
            free = np.ones(stop - start, bool)
            for offer in sorted(offers, key=lambda one: one.odds * (one.first - one.end)):
                span = np.flatnonzero(free[offer.first - start : offer.end - start]) + offer.first
                if len(span) * FRAME_PERIOD > SHORTEST and span[-1] - span[0] < len(span):
                    free[span - start] = False
                    added.append(offer._replace(first=span[0], end=span[-1] + 1))
        return added

    def _offers(
        self, line: int, own: np.ndarray, busy: np.ndarray, start: int, stop: int
    ) -> list[Added]:
        """The likely ones of a gap's faint candidates, and of the others' notes and octaves."""
        low, high = np.maximum(self.first, start), np.minimum(self.end, stop)
        near = np.flatnonzero((high - low) * FRAME_PERIOD > SHORTEST)
        source, step = (each.ravel() for each in np.meshgrid(near, INTERVALS))
        taken = self.taken[source]
        low = low[source]
        high = high[source]
        pitch = self.pitch[source] + step
        row = (self.row[source] + step).clip(0, PITCHES - 1)
        chance = (self.heard[high, row] - self.heard[low, row]) / (high - low)
        unison = taken & (step == 0)
        # An octave that is plainly heard is another part's note, and is offered as a unison.
        chance = np.where(unison, self.doubled[source], chance * ((chance < 0.5) | ~taken))
        after = np.searchsorted(self.first[own], start)
        around = self.pitch[own.take([after - 1, after], mode="clip")]
        activity = (busy[high] - busy[low]) / (high - low)
        company = np.square(activity) * (1 - 1 / len(self.result.lines))
        odds = (
            BIAS
            + BUSY * company * np.exp(-np.square((stop - start) * FRAME_PERIOD / LONGEST_GAP))
            + EVIDENCE * log_odds(chance)
            + unison * (UNISON - TIMBRE * self.unsuited[source, line])
            + HELD * (after > 0) * (low - start < 3) * (np.abs(pitch - around[0]) < 0.5)
            - LEAP * np.abs(pitch[:, None] - around).mean(1)
            - REGISTER * np.abs(pitch - self.result.centres[line])
        )
        likely = (odds > 0) & (taken | (step == 0))
        columns = source, low, high, pitch, np.full(len(source), line), odds
        return [Added(*row) for row in zip(*(column[likely] for column in columns), strict=True)]
