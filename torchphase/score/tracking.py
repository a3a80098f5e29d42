"""From the pitches of single frames to notes."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchphase.score.notes import DEFAULT_PART, Notes, Row

SEMITONES = 128
ODDS_AGAINST, ODDS_FOR = 1.5, 1.0
"""No frame's log odds count for more than this, so that a click is no note, nor a dropout a rest."""

SWITCH_SECONDS = 0.04
"""Starting or ending a note costs as much as log odds of 1 for this long."""

VIBRATO_SECONDS, GLIDE = 0.2, 0.7
"""Pitch is steadied over a cycle of vibrato, along steps of at most this many semitones."""

SAME_NOTE, SAME_NOTE_GAP = 0.5, 0.07
"""Neighbouring rows hold one note if its pitches are this near, and its pieces, in seconds."""

DIP, DIP_SECONDS = 0.5, 0.12
"""A note is played again where its level falls to this share of that on either side."""

EARLY = 0.0
LATE = 0.0


def track_notes(
    pitch: Tensor, odds: Tensor, level: Tensor, frame_period: float, duration: float
) -> Notes:
    """Join the candidates of each frame into notes of one part, at their median pitch.

    Args:
        pitch: Fractional MIDI numbers, ``[frames, candidates]``. Frame 0 is centred on time 0.
        odds: The log odds that each candidate sounds.
        level: Each candidate's level, whose dips part repeated notes.
        frame_period: Seconds from frame to frame.
        duration: Seconds at which the last notes end.
    """
    steady = steadied(pitch, odds > -ODDS_AGAINST, round(VIBRATO_SECONDS / 2 / frame_period))
    row = (steady - tuning(steady, level * (odds > 0))).round().long().clamp(0, SEMITONES - 1)

    def roll(values: Tensor, empty: float) -> Tensor:
        rows = values.new_full((len(values), SEMITONES), empty)
        return rows.scatter_reduce_(1, row, values, "amax")

    evidence, loudest = roll(odds.clamp(max=ODDS_FOR), -ODDS_AGAINST), roll(level, 0.0)
    active = sounding(evidence, SWITCH_SECONDS / frame_period)
    again = _dips(loudest, active, round(DIP_SECONDS / frame_period))
    heard = roll(torch.where(level >= loudest.gather(1, row), pitch, 0.0), 0.0)
    heard = torch.where(evidence > 0, heard, torch.nan)
    rows = _segments(active.cpu(), again.cpu(), heard.cpu(), frame_period)
    return Notes.from_rows(
        (max(onset - EARLY, 0.0), min(offset + LATE, duration), round(median, 2), DEFAULT_PART)
        for onset, offset, median in rows
        if onset < duration
    )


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


def tuning(pitch: Tensor, weight: Tensor) -> Tensor:
    """Semitones from −0.5 to 0.5 by which the pitches lie above those of A = 440 Hz."""
    angle = 2 * math.pi * pitch
    return torch.atan2((weight * angle.sin()).sum(), (weight * angle.cos()).sum()) / (2 * math.pi)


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


def _segments(
    active: Tensor, again: Tensor, pitch: Tensor, period: float
) -> list[tuple[float, float, float]]:
    """Onset, offset and median pitch of each run, with runs that straddle two rows joined."""
    starts = active & (again | ~pad(active, (0, 0, 1, 0))[:-1])
    ends = active & pad(again | ~active, (0, 0, 0, 1), value=True)[1:]
    runs = zip(starts.T.nonzero().tolist(), ends.T.nonzero()[:, 1].tolist(), strict=True)
    notes: list[list] = []
    for first, last, row in sorted((first, last, row) for (row, first), last in runs):
        heard = pitch[first : last + 1, row]
        median = float(heard.nanmedian())
        if math.isnan(median):
            continue
        for note in notes[-32:]:
            if (
                (note[3] != row or note[5])
                and abs(note[2] - median) < SAME_NOTE
                and (first - note[1] - 1) * period < SAME_NOTE_GAP
            ):
                note[4] = torch.cat([note[4], heard])
                note[1], note[2], note[3] = max(last, note[1]), float(note[4].nanmedian()), row
                break
        else:
            notes.append([first, last, median, row, heard, False])
    return [((n[0] - 0.5) * period, (n[1] + 0.5) * period, n[2]) for n in notes]
