"""From the pitch of one voice, frame by frame, to its notes.

`track_notes` finds as many notes of real voices from the same pitch (note F 0.91 against 0.89 on
Bach10's stems, 0.72 against 0.73 on vocadito), but it splits vibrato of 50 cents and more, and
drops runs of 80 ms notes. Its smoothing is what overlapping candidates need; one voice does not.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchphase.dsp.tuning import detuning
from torchphase.score.notes import DEFAULT_PART, Notes

SMALLEST_STEP = 0.7
"""Semitones between the means of two notes. Less is vibrato or drift across a rounding edge."""

VIBRATO_TIME, VIBRATO_DEPTH = 0.25, 1.2
"""The slowest cycle of vibrato in seconds, and its widest swing either way in semitones."""

VIBRATO_TRAVEL, VIBRATO_DWELL = 1.8, 0.75
"""Vibrato travels twice its range in a cycle, where a scale travels once. On average it lies at
0.64 of its swing from the centre, where a trill lies at nearly 1."""

REPEAT_DIP, REPEAT_REACH = 0.4, 0.1
"""A note is played again where its level falls below this share of the peaks on both sides,
within this many seconds. Tremolo is shallower."""

RELEASE_DROP, RELEASE_TIME = 0.3, 0.15
"""A note ends where its level falls for good below this share of its peak in so many seconds
before. What follows is the room. A plucked or struck string dies away more slowly."""

_REST = -1


def segment_notes(
    pitch: Tensor,
    level: Tensor,
    frame_period: float,
    *,
    shortest: float = 0.06,
    part: str = DEFAULT_PART,
) -> Notes:
    """Cut a pitch track into notes at whole semitones of the performer's own tuning.

    Args:
        pitch: ``[frames]`` of fractional MIDI numbers, NaN in rests. Frame 0 is at time 0.
        level: ``[frames]`` of amplitudes, whose dips separate repeated notes.
        frame_period: Seconds from frame to frame.
        shortest: Seconds. Briefer notes, slips of pitch and rests are ignored.
        part: The name of the voice.
    """
    pitch = pitch.detach().cpu().double()
    level = level.detach().cpu().double()
    least = max(1, round(shortest / frame_period))
    pitch = _without_vibrato(pitch, max(1, round(VIBRATO_TIME / frame_period / 2)))
    pitch = pitch - detuning(pitch[pitch.isfinite()])
    sounding = (pitch > -0.5) & (pitch < 127.5)
    key = _majority(torch.where(sounding, pitch.round(), _REST), least - 1)
    pitch = torch.where((pitch - key).abs() < 1, pitch, key)

    step = pad(key.diff() != 0, (1, 0), value=True)
    run = step.cumsum(0) - 1
    mean = _means(pitch, run)[run]
    begins = pad(mean.diff().abs() >= SMALLEST_STEP, (1, 0), value=True)
    begins |= _dips(level, max(1, round(REPEAT_REACH / frame_period)))

    note = begins.cumsum(0) - 1
    held = ~_released(level, note, max(1, round(RELEASE_TIME / frame_period)))
    length = note.bincount(held.double())
    number = _means(pitch, note).round()
    start = begins.nonzero()[:, 0].double() - 0.5
    table = torch.stack([start.clamp(min=0), start + length, number], 1)
    kept = table[(number >= 0) & (length >= least)].tolist()
    rows = [(on * frame_period, off * frame_period, midi, part) for on, off, midi in kept]
    return Notes.from_rows(rows, parts=[part])


def _without_vibrato(pitch: Tensor, reach: int) -> Tensor:
    """Each frame takes the centre of the narrowest stretch around it, if that is vibrato."""
    stretches = pad(pitch, (reach, reach), value=math.nan).unfold(0, 2 * reach + 1, 1)
    low, high = stretches.amin(1), stretches.amax(1)
    centre = (high + low) / 2
    swing = (high - low) / 2
    travels = stretches.diff().abs().sum(1) > VIBRATO_TRAVEL * (high - low)
    dwells = (stretches - centre[:, None]).abs().mean(1) > VIBRATO_DWELL * swing
    vibrato = travels & ~dwells & (swing < VIBRATO_DEPTH)
    narrowness = -swing.nan_to_num(math.inf)[None]
    narrowest = max_pool1d(narrowness, 2 * reach + 1, 1, reach, return_indices=True)[1][0]
    return torch.where(vibrato[narrowest], centre[narrowest], pitch)


def _majority(key: Tensor, reach: int) -> Tensor:
    """The commonest value within ``reach`` frames: it drops slips, and leaves edges in place."""
    return pad(key[None], (reach, reach), "replicate")[0].unfold(0, 2 * reach + 1, 1).mode().values


def _means(values: Tensor, group: Tensor) -> Tensor:
    return group.bincount(values) / group.bincount()


def _dips(level: Tensor, reach: int) -> Tensor:
    padded = pad(level, (reach, reach))[None]
    peaks = max_pool1d(padded, reach, 1)[0]
    lowest = level == -max_pool1d(-padded, 2 * reach + 1, 1)[0]
    return lowest & (level < REPEAT_DIP * torch.minimum(peaks[: len(level)], peaks[reach + 1 :]))


def _released(level: Tensor, note: Tensor, reach: int) -> Tensor:
    level = level / level.max().clamp(min=torch.finfo(level.dtype).tiny)
    apart = 2 * note  # keeps each running maximum within its own note
    before = max_pool1d(pad(level + apart, (reach, 0))[None], reach + 1, 1)[0] - apart
    after = (level - apart).flip(0).cummax(0).values.flip(0) + apart
    return ((after < RELEASE_DROP * before) + apart).cummax(0).values > apart
