"""From the maps of a batch of recordings to their candidate notes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchphase.dsp.peaks import parabola
from torchphase.score.notes import DEFAULT_PART, Notes
from torchphase.transcription.base import Candidates
from torchphase.transcription.features import FRAME_PERIOD, PITCHES
from torchphase.transcription.maps import Maps, cells_of, pooled, split_timbre
from torchphase.transcription.note_network import NoteNetwork

FAINTEST = 0.1
"""The probability of sounding above which a cell may belong to a note."""

LEAST_ONSET, ONSET_AGAIN = 0.1, 0.6
"""The height of an onset's peak that times a note, and that which starts another within one."""

APART = 2
"""Frames either way over which an onset is the highest."""

EDGE = 0.45
"""A note ends where its probability falls for good below this share of its highest."""

SAME_NOTE, LONGEST_GAP = 0.65, 4
"""A stretch with no onset continues a note within so many semitones and frames of it."""

TAIL_DROP, TAIL_BEFORE, TAIL_FRAMES = 15.0, 3, 16
"""A released note sounds until it is so many dB under its last few frames, up to so many frames."""

AGREEMENT = 0.25
"""Semitones from the network's pitch within which a partial counts towards the exact one."""

FULL_SCALE, VELOCITY_PER_DB = 140.0, 2.0
"""The velocity of a full-scale sinusoid, before it is limited to 127, and its slope."""


class Spans(NamedTuple):
    """Stretches of a row, each ``[spans]``.

    Attributes:
        row: The pitch's index, counted on through the recordings of a batch.
        first: The first frame.
        length: The number of frames.
        onset: In fractional frames.
        timed: Whether it starts at a peak of the onset map.
    """

    row: Tensor
    first: Tensor
    length: Tensor
    onset: Tensor
    timed: Tensor


def candidates_of(maps: Maps, describe: NoteNetwork, seconds: Sequence[float]) -> list[Candidates]:
    """Those of each recording, which lasts so many ``seconds``.

    The confidence of each is its mean probability of sounding, and keeps its gradient. Times and
    pitches are rounded, so that they have none to keep.
    """
    live = maps.spectra.live[..., None]
    device = maps.tuning.device
    sounding = maps.sounding.sigmoid() * live
    onset = maps.onset.sigmoid() * live
    rolls, onsets = (each.detach().float().cpu() for each in (sounding, onset))
    spans = track_notes(*(each.transpose(0, 1).flatten(1) for each in (rolls, onsets)))
    recording = spans.row // PITCHES
    row = spans.row % PITCHES
    count = len(spans.row)
    span, frame = cells_of(spans.first, spans.length)
    cells = tuple(each.to(device) for each in (recording[span], frame, row[span]))
    span = span.to(device)
    chance = sounding[cells]

    def mean(values: Tensor) -> Tensor:
        return pooled(values[cells].detach().to(chance), span, count, chance.detach())

    confidence = pooled(chance, span, count).double().cpu()
    rough = mean(maps.pitch)
    pitch = _refined(maps, rough, span, cells[0], cells[1])
    levels = maps.level[cells].detach()
    level = levels.new_zeros(count).scatter_reduce_(0, span, levels, "amax", include_self=False)
    with torch.no_grad():
        described = describe(maps, recording, row, spans.first, spans.length)[1]
    instrument, embedding = split_timbre(described)
    start, end, kept = _joined(spans, rough.double().cpu(), confidence.detach())
    tail = _tails(maps, recording.to(device), pitch, end.to(rough).long())
    notes = Notes(
        (start * FRAME_PERIOD).round(decimals=3).clamp(min=0),
        (end * FRAME_PERIOD).minimum(end.new_tensor(seconds)[recording]),
        pitch.double().cpu().round(decimals=2).clamp(0, 127),
        torch.zeros_like(row),
        (DEFAULT_PART,),
        confidence,
        velocities(level),
    )
    traits = {"instrument": instrument, "embedding": embedding, "tail": tail}
    traits["doubled"] = mean(maps.doubled).sigmoid()
    order = notes.order()
    order = order[(kept & (notes.offset - notes.onset > FRAME_PERIOD))[order]]
    owner, rank = recording[order].sort(stable=True)
    found = Candidates(notes, **{k: v.float().cpu() for k, v in traits.items()})[order[rank]]
    bounds = pairwise(owner.numpy().searchsorted(range(len(seconds) + 1)).tolist())
    return [
        replace(found[slice(*own)], roll=roll[:frames])
        for own, roll, frames in zip(bounds, rolls, maps.frames, strict=True)
    ]


def track_notes(sounding: Tensor, onset: Tensor) -> Spans:
    """Cut probabilities ``[frames, pitches]`` into stretches, at the peaks of the onsets."""
    sounding = pad(sounding.T, (1, 1))  # rows end in silence
    onset = pad(onset.T, (1, 1))
    width = sounding.shape[1]
    before = -max_pool1d(-pad(sounding, (APART + 2, 0)), APART + 1, 1)[:, :-2]
    after = max_pool1d(pad(sounding, (0, APART + 1)), APART + 2, 1)
    peak = (onset == max_pool1d(onset, 2 * APART + 1, 1, APART)) & (onset > onset.roll(1, 1))
    peak &= onset > torch.where(before < EDGE * after, LEAST_ONSET, ONSET_AGAIN)
    active = (sounding > FAINTEST) | (peak & (after > FAINTEST))
    active |= active.roll(1, 1) & active.roll(-1, 1)
    active[:, [0, -1]] = False
    starts = active & (peak | ~active.roll(1, 1))
    ends = active & (starts | ~active).roll(-1, 1)

    first, last = starts.flatten().nonzero()[:, 0], ends.flatten().nonzero()[:, 0]
    level = sounding.flatten()
    height = onset.flatten()
    timed = peak.flatten()[first]
    span, cell = cells_of(first, last + 1 - first)
    highest = level.new_zeros(len(first)).scatter_reduce_(0, span, level[cell], "amax")
    clear = level[cell] >= EDGE * highest[span]
    begin = first.where(timed, last.scatter_reduce(0, span[clear], cell[clear], "amin"))
    end = first.scatter_reduce(0, span[clear], cell[clear], "amax")
    # What leads up to an onset within a few frames is that note's own rise.
    lead_in = ~timed & peak.flatten()[last + 1] & (last - begin <= APART + 1)
    shift, _ = parabola(*(-height[begin + step].clamp(min=1e-6).log() for step in (-1, 0, 1)))
    frame = begin % width - 1
    spans = Spans(begin // width, frame, end + 1 - begin, frame + shift.where(timed, -0.5), timed)
    return Spans(*(column[~lead_in & (spans.length >= 3 - timed.long())] for column in spans))


@torch.no_grad()
def _refined(maps: Maps, pitch: Tensor, span: Tensor, recording: Tensor, frame: Tensor) -> Tensor:
    """The mean pitch of those of a note's partials that agree with the network's."""
    measured, strength = maps.spectra.pitches_at(recording, frame, pitch[span])
    error = measured - pitch[span, None]
    weight = strength**0.25 * torch.exp(-0.5 * (error / AGREEMENT).square())
    total, weight = (pooled(each.sum(1), span, len(pitch)) for each in (weight * error, weight))
    return pitch + total / (weight + 1e-3)


@torch.no_grad()
def _tails(maps: Maps, recording: Tensor, pitch: Tensor, last: Tensor) -> Tensor:
    """Seconds after its last frame until each note's partials have fallen by `TAIL_DROP`."""
    frames = last[:, None] + torch.arange(-TAIL_BEFORE, TAIL_FRAMES, device=last.device)
    count = maps.spectra.live.sum(1, keepdim=True).long()[recording]
    inside = frames < count
    cells = torch.broadcast_tensors(
        recording[:, None], frames.clamp(min=0).minimum(count - 1), pitch[:, None]
    )
    strength = maps.spectra.pitches_at(*(each.flatten() for each in cells))[1]
    strength = strength.unflatten(0, frames.shape) + 1e-9
    held = strength[:, :TAIL_BEFORE].mean(1, keepdim=True)
    weight = held.sqrt() / held.sqrt().sum(2, keepdim=True)
    change = (weight * 10 * (strength / held).clamp(max=1).log10()).sum(2)
    ringing = ((change > -TAIL_DROP) & inside)[:, TAIL_BEFORE + 1 :]
    return ringing.cummin(1).values.sum(1) * FRAME_PERIOD


def _joined(spans: Spans, pitch: Tensor, confidence: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Starts and ends in frames, and which to keep, once the stretches of one note are joined.

    A note between two semitones shows in both rows, and a faint one may break off for a moment.
    """
    start = spans.onset.double().numpy().copy()
    end = (spans.first + spans.length).double().numpy() - 0.5
    sure = confidence.numpy()
    timed = spans.timed.numpy().copy()
    row = spans.row.numpy()
    kept = np.ones(len(start), bool)
    mass = sure * spans.length.numpy()
    for one, other in _neighbours(spans, pitch):
        if not (kept[one] and kept[other]):
            continue
        one, other = (one, other) if start[one] <= start[other] else (other, one)
        main, minor = (one, other) if mass[one] >= mass[other] else (other, one)
        alike = min(sure[one], sure[other]) > EDGE * max(sure[one], sure[other])
        shared = min(end[one], end[other]) - start[other]
        twin = row[one] != row[other] and shared > (end[minor] - start[minor]) / 2
        if twin or (alike and not timed[other] and shared > -LONGEST_GAP):
            kept[minor] = False
            mass[main] = mass[main] + mass[minor]
            if alike and (not twin or not timed[other]):
                start[main] = start[one]
                end[main] = max(end[one], end[other])
                timed[main] = timed[one]
    return torch.from_numpy(start), torch.from_numpy(end), torch.from_numpy(kept)


def _neighbours(spans: Spans, pitch: Tensor) -> list[list[int]]:
    """The pairs of one recording's stretches that are close in pitch and touch in time."""
    first, order = (spans.first + 2**32 * (spans.row // PITCHES)).sort(stable=True)
    end = first + spans.length[order]
    place = torch.arange(len(order), device="cpu")
    one, other = cells_of(place + 1, torch.searchsorted(first, end + LONGEST_GAP) - place - 1)
    pairs = order[torch.stack([one, other], 1)]
    return pairs[pitch[pairs].diff()[:, 0].abs() < SAME_NOTE].tolist()


def velocities(level: Tensor) -> Tensor:
    """MIDI's, from notes' levels in dBFS."""
    return (FULL_SCALE + VELOCITY_PER_DB * level).round().clamp(1, 127).double().cpu()
