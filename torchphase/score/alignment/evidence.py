"""What speaks for and against a path: even a wrong score has a best one."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchphase.score.alignment.features import BANDS, LOWEST, Heard, written
from torchphase.score.alignment.warping import Match
from torchphase.score.notes import Notes

AUDIBLE = 0.01
"""A partial is heard if its band stands this far above its neighbours, over the note's time."""

SIGNS = ((127, (0,)), (61, (12, 19)), (47, (24, 28)))
"""Up to each pitch, these partials together prove a note, in semitones above it. Low instruments
and small microphones may leave no fundamental."""

SURE, LIKELY, HOPELESS = 0.85, 0.8, 0.5
"""Shares of the notes that are heard. Right scores give 0.95 or more, and a lone inner voice 0.85.
Wrong ones give 0.4 to 0.8, since the path looks for chords that fit."""

JERKY = 0.55
"""The mean change of log tempo from chord to chord is 0.1 to 0.4 in a performance, and about 1
along the path of a wrong score."""

CHORD = 0.08
"""Seconds within which onsets count as one, as in a MIDI file that was played in."""

PART_SURE, PART_NOTES = 0.93, 12
"""A part of this many notes with this share heard is in the recording, whatever the others do."""

CUT, INSTANT = 2.0, 0.1
"""Seconds. Where the path passes this much of the score in an instant, the players left it out."""

SHORTEST = 0.03
"""Seconds that are left to a note which the path gives less."""

PASSAGE = 4.0
"""Seconds over which the likeness of score and recording is judged."""


@dataclass(frozen=True)
class Evidence:
    """A score along a path.

    Attributes:
        notes: The notes that the recording reaches, in its time.
        rows: Which notes of the score those are. A repeat has the same ones again.
        share: Of the score's notes, how many are among them.
        heard: Whether each of them is heard.
        weight: Its written length.
        jerk: The mean change of log tempo from one onset to the next.
        reach: The share of the recording's pitched sound between the first note and the last.
    """

    notes: Notes
    rows: Tensor
    share: float
    heard: Tensor
    weight: Tensor
    jerk: float
    reach: float

    @classmethod
    def of(cls, score: Notes, heard: Heard, match: Match) -> "Evidence":
        notes = match.warp.applied(score)
        kept = _played(notes, match)
        score = score[kept]
        notes = notes[kept]
        onset = notes.onset.clamp(0, max(0, heard.duration - SHORTEST))
        offset = notes.offset.clamp(max=heard.duration).maximum(onset + SHORTEST)
        notes = replace(notes, onset=onset, offset=offset)
        audible = _audible(notes, heard)
        weight = (score.offset - score.onset) * (score.pitch < heard.highest)
        rows = kept.nonzero()[:, 0]
        share = float(kept.double().mean())
        return cls(notes, rows, share, audible, weight, _jerk(score, match), _reach(notes, heard))

    def support(self, part: int | None = None) -> float:
        """The share of the notes, or of a part's, that is heard."""
        weight = self.weight if part is None else self.weight * (self.notes.part == part)
        return float((weight * self.heard).sum() / weight.sum().clamp(min=1e-9))

    def sure(self) -> bool:
        return self.support() >= SURE and not self._fragment()

    def wrong(self) -> bool:
        """Whether nothing speaks for the score: not its notes, not one part, not its rhythm."""
        if self._fragment():
            return True
        counts = self.notes.part.bincount().tolist()
        if any(
            n >= PART_NOTES and self.support(part) >= PART_SURE for part, n in enumerate(counts)
        ):
            return False
        return self.support() < (LIKELY if self.jerk > JERKY else HOPELESS)

    def _fragment(self) -> bool:
        """Whether the path leaves out most of the score and most of the recording alike."""
        return self.share < 0.5 and self.reach < 0.5


def support_as_timed(notes: Notes, heard: Heard) -> float:
    """The share of the notes that is heard at the times they have."""
    weight = notes.offset - notes.onset
    audible = _audible(notes, heard) & (notes.onset < heard.duration)
    return float((weight * audible).sum() / weight.sum())


def likeness(notes: Notes, heard: Heard) -> Tensor:
    """How like the recording timed notes are, around each frame, over a `PASSAGE`."""
    notes = notes.excerpt(0, heard.duration)
    if not len(notes):
        return torch.zeros_like(heard.presence)
    end = notes.offset.clamp(max=heard.duration)
    sound = written(replace(notes, onset=notes.onset.clamp(min=0), offset=end), heard.period).sound
    sound = sound[: len(heard)]
    alike = torch.einsum("nb,nb->n", sound, heard.at(1).sound[: len(sound)])
    return over_passage(pad(alike, (0, len(heard) - len(sound))), heard)


def over_passage(values: Tensor, heard: Heard) -> Tensor:
    half = round(PASSAGE / heard.period / 2)
    return avg_pool1d(pad(values[None], (half, half)), 2 * half + 1, 1)[0]


def _played(notes: Notes, match: Match) -> Tensor:
    onset = notes.onset.numpy()
    back = match.warp.inverse()
    passed = (back(onset + INSTANT) - back(onset - INSTANT)) * match.stretch
    outside = (onset <= match.warp.audio[0]) | (onset >= match.warp.audio[-1])
    length = notes.offset.numpy() - onset
    return torch.from_numpy(~((passed > CUT) & (length < INSTANT) | outside & (length <= 0)))


def band_means(notes: Notes, values: Tensor, period: float) -> Tensor:
    """``[notes, bands]``: the mean of ``values[frames, bands]`` over each note's time."""
    running = pad(values, (0, 0, 1, 0)).cumsum_(0)
    first = (notes.onset / period).round().long().clamp(0, len(values) - 1)
    end = (notes.offset / period).round().long().clamp(max=len(values)).maximum(first + 1)
    return (running[end] - running[first]) / (end - first)[:, None]


def proven(stands_out: Tensor, pitch: Tensor) -> Tensor:
    """Whether the bands ``[notes, bands]`` that stand out prove each of ``pitch[notes, ...]``."""
    key = pitch.round().long().reshape(len(pitch), math.prod(pitch.shape[1:]))
    found = torch.zeros_like(key, dtype=torch.bool)
    for highest, intervals in SIGNS:
        bands = ((key + interval - LOWEST).clamp(0, BANDS - 1) for interval in intervals)
        heard = torch.stack([stands_out.gather(1, band) for band in bands]).all(0)
        found |= heard & (key <= highest)
    return found.view(pitch.shape)


def _audible(notes: Notes, heard: Heard) -> Tensor:
    return proven(band_means(notes, heard.at(1).sound, heard.period) > AUDIBLE, notes.pitch)


def _jerk(score: Notes, match: Match) -> float:
    onsets = score.onset.unique().numpy()
    onsets = onsets[np.diff(onsets, prepend=-np.inf) * match.stretch > CHORD]
    if len(onsets) < 3:
        return 0.0
    played = np.diff(match.warp(onsets))
    planned = np.diff(onsets) * match.stretch
    return float(np.abs(np.diff(np.log((played + SHORTEST) / (planned + SHORTEST)))).mean())


def _reach(notes: Notes, heard: Heard) -> float:
    if not len(notes):
        return 0.0
    first, last = (round(float(t) / heard.period) for t in (notes.onset.min(), notes.offset.max()))
    return float(heard.presence[first : last + 1].sum() / heard.presence.sum().clamp(min=1e-9))
