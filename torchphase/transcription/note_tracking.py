"""From the pitches of single frames to notes."""

import math
import statistics
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchphase.dsp.tuning import detuning
from torchphase.score.notes import DEFAULT_PART, Notes

SEMITONES = 128
ODDS_AGAINST, ODDS_FOR = 1.5, 1.0
"""No frame's log odds count for more, so that a click is no note, nor a dropout a rest."""

SWITCH_SECONDS = 0.04
"""Starting or ending a note costs as much as log odds of 1 for this long."""

VIBRATO_SECONDS, GLIDE = 0.2, 0.7
"""Pitch is steadied over a cycle of vibrato, along steps of at most this many semitones."""

SAME_NOTE, SAME_NOTE_GAP = 0.5, 0.07
"""Neighbouring rows hold one note if its pitches are this near, and its pieces, in seconds."""

DIP, DIP_SECONDS = 0.5, 0.12
"""A note is played again where its level falls to this share of that on either side."""


def track_notes(
    pitch: Tensor, odds: Tensor, level: Tensor, frame_period: float, duration: float
) -> tuple[Notes, Tensor]:
    """Join the candidates of each frame into notes of one part, at their median pitch.

    Args:
        pitch: Fractional MIDI numbers, ``[frames, candidates]``. Frame 0 is centred on time 0.
        odds: The log odds that each candidate sounds.
        level: Each candidate's level, whose dips separate repeated notes.
        frame_period: Seconds from frame to frame.
        duration: Seconds at which the last notes end.

    Returns:
        The notes, and the mean of each one's positive log odds, on the CPU.
    """
    steady = steadied(pitch, odds > -ODDS_AGAINST, round(VIBRATO_SECONDS / 2 / frame_period))
    row = semitone_rows(steady, level * (odds > 0))

    def roll(values: Tensor, empty: float) -> Tensor:
        rows = values.new_full((len(values), SEMITONES), empty)
        return rows.scatter_reduce_(1, row, values, "amax")

    evidence, loudest = roll(odds, -ODDS_AGAINST), roll(level, 0.0)
    active = sounding(evidence.clamp(max=ODDS_FOR), SWITCH_SECONDS / frame_period)
    again = _dips(loudest, active, round(DIP_SECONDS / frame_period))
    heard = roll(torch.where(odds >= evidence.gather(1, row), pitch, 0.0), 0.0)
    runs = _runs(active.cpu(), again.cpu(), heard.cpu(), evidence.cpu())
    found = {
        (
            max((run.first - 0.5) * frame_period, 0.0),
            min((run.last + 0.5) * frame_period, duration),
            round(run.pitch, 2),
            DEFAULT_PART,
        ): sum(run.odds) / (run.last - run.first + 1)
        for run in _joined(runs, SAME_NOTE_GAP / frame_period)
        if (run.first - 0.5) * frame_period < duration
    }
    notes = Notes.from_rows(found)
    return notes, notes.pitch.new_tensor([found[note] for note in notes])


def pitch_roll(notes: Notes, frame_period: float, frames: int) -> Tensor:
    """``[frames, 128]`` on the CPU: the pitch that sounds at each semitone, or 0 for none."""
    edges = notes.pitch.new_zeros(frames + 1, SEMITONES, 2)
    step = torch.stack([notes.pitch, torch.ones_like(notes.pitch)], 1)
    for time, sign in ((notes.onset, 1), (notes.offset, -1)):
        frame = (time / frame_period).ceil().long().clamp(0, frames)
        edges.index_put_((frame, notes.pitch.round().long()), sign * step, accumulate=True)
    total, count = edges.cumsum(0)[:-1].unbind(-1)
    return torch.where(count > 0, total / count, 0.0)


def sounding(odds: Tensor, switch: float) -> Tensor:
    """The on/off path ``[frames, ...]`` that gathers most log odds, at ``switch`` per change.

    This is Viterbi's path for two states that starts and ends off, without a loop over frames.
    """
    return _lead(odds, switch) + odds + _lead(odds.flip(0), switch).flip(0) > 0


def _lead(odds: Tensor, switch: float) -> Tensor:
    """By how much the best path into "on" beats the best into "off", before each frame.

    A frame maps the lead d to clamp(d + odds, ±switch). Two such maps make another of the same
    form, so all prefixes follow from log₂(frames) rounds of composition.
    """
    shift, low, high = odds.clone(), torch.full_like(odds, -switch), torch.full_like(odds, switch)
    for power in range(math.ceil(math.log2(len(odds)))):
        step = 2**power
        later, bounds = shift[step:], (low[step:], high[step:])
        low[step:], high[step:] = [(edge[:-step] + later).clamp_(*bounds) for edge in (low, high)]
        shift[step:] = shift[:-step] + later
    after = (shift - switch).clamp(low, high)
    return torch.cat([torch.full_like(odds[:1], -switch), after[:-1]])


def steadied(pitch: Tensor, usable: Tensor, reach: int) -> Tensor:
    """The median of each candidate's contour over ``reach`` frames either way.

    It takes out vibrato, and leaves a step from one note to the next where it is.
    """
    others = pad(torch.where(usable, pitch, math.inf), (0, 0, reach, reach), value=math.inf)
    contour = [pitch]
    for direction in (-1, 1):
        current = pitch
        for distance in range(1, reach + 1):
            start = reach + direction * distance
            options = others[start : start + len(pitch)]
            step, nearest = (options[:, None] - current[..., None]).abs_().min(-1)
            current = torch.where(step < GLIDE, options.gather(1, nearest), current)
            contour.append(torch.where(step < GLIDE, current, torch.nan))
    return torch.stack(contour, -1).nanmedian(-1).values


def semitone_rows(pitch: Tensor, weight: Tensor) -> Tensor:
    """The nearest semitones in the recording's own tuning."""
    return (pitch - detuning(pitch, weight)).round().long().clamp(0, SEMITONES - 1)


def _dips(level: Tensor, active: Tensor, reach: int) -> Tensor:
    """The frames at which a sounding note starts anew."""
    level, active = level.T, active.T
    level = (pad(level, (1, 1)).unfold(1, 3, 1).sum(-1) + level) / 4
    sides = max_pool1d(pad(level, (reach, reach)), reach + 1, 1)
    lower_side = torch.minimum(sides[:, :-reach], sides[:, reach:])
    lowest = level <= -max_pool1d(-level, 2 * reach + 1, 1, reach)
    inside = pad(active, (reach, reach)).unfold(1, 2 * reach + 1, 1).all(-1)
    dips = lowest & inside & (level < DIP * lower_side)
    return (dips & ~dips.roll(1, 1)).T


@dataclass
class _Run:
    """Frames ``first`` to ``last`` of a row, with the pitches and odds of those that favour it."""

    first: int
    last: int
    row: int
    pitches: list[float]
    odds: list[float]

    @property
    def pitch(self) -> float:
        return statistics.median(self.pitches)


def _runs(active: Tensor, again: Tensor, pitch: Tensor, odds: Tensor) -> list[_Run]:
    """The unbroken stretches of each row, in order of their first frames."""
    starts = active & (again | ~pad(active, (0, 0, 1, 0))[:-1])
    ends = active & pad(again | ~active, (0, 0, 0, 1), value=True)[1:]
    spans = zip(starts.T.nonzero().tolist(), ends.T.nonzero()[:, 1].tolist(), strict=True)
    values, runs = torch.stack([pitch, odds]).numpy(), []
    for first, last, row in sorted((first, last, row) for (row, first), last in spans):
        own = values[:, first : last + 1, row]
        pitches, favour = own[:, own[1] > 0].tolist()
        if pitches:
            runs.append(_Run(first, last, row, pitches, favour))
    return runs


def _joined(runs: list[_Run], gap: float) -> list[_Run]:
    """One run for each note, even if it lies between two rows and wanders from one to the other."""
    notes: list[_Run] = []
    recent: list[_Run] = []
    for run in runs:
        recent = [note for note in recent if run.first - note.last - 1 < gap]
        for note in recent:
            if abs(note.row - run.row) == 1 and abs(note.pitch - run.pitch) < SAME_NOTE:
                note.row = run.row if run.last > note.last else note.row
                note.last = max(note.last, run.last)
                note.pitches += run.pitches
                note.odds += run.odds
                break
        else:
            notes.append(run)
            recent.append(run)
    return notes
