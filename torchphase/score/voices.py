"""Who plays which note: lines that move by small steps and seldom sound two notes at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchphase.score.notes import Notes

BEAM = 64
OVERLAP, LEGATO, FULL_OVERLAP = 8.0, 0.06, 0.15
"""The cost of a second note in one part: none up to 0.06 s together, and all of it 0.15 s later."""

LEAP, WIDEST_LEAP, MEMORY = 0.25, 12.0, 2.0
"""The cost per semitone from a part's last note, which fades over a rest of 2 s."""

FULL_NOTE = 0.4
"""Seconds. A shorter note's own costs count for less."""

MOST_VOICES, VOICE_SHARE = 8, 0.2
"""There are as many voices as sound together for a fifth of the time."""

RANK, REGISTER = 3.0, 0.1
"""The cost per note above or below that a voice has no room for, and per semitone off its centre."""


def assign_parts(notes: Notes, parts: Sequence[str], cost: Tensor) -> Notes:
    """Give each note to a part, by a beam search in order of onset.

    Overlaps cost but are allowed, so a part that clearly plays chords keeps them.

    Args:
        notes: Sorted by onset. Their parts are ignored.
        parts: The names to choose from.
        cost: How badly each part suits each note, ``[notes, parts]``, in nats.
    """
    total = np.zeros(1)
    ends, pitches = np.full((1, len(parts)), -np.inf), np.zeros((1, len(parts)))
    history = []
    for (onset, offset, pitch, _), own in zip(notes, cost.cpu().numpy(), strict=True):
        together = np.minimum(ends, offset) - onset
        overlap = np.clip((together - LEGATO) / FULL_OVERLAP, 0, 1)
        recent = np.exp(np.minimum(together, 0) / MEMORY)
        leap = (
            recent * np.minimum(np.abs(pitches - pitch), WIDEST_LEAP)
            + (1 - recent) * WIDEST_LEAP / 3
        )
        weight = min(1.0, (offset - onset) / FULL_NOTE)
        options = total[:, None] + weight * (own + LEAP * leap) + OVERLAP * overlap
        before, part = np.divmod(
            np.argsort(options, axis=None, kind="stable")[: 4 * BEAM], len(parts)
        )
        total, ends, pitches = options[before, part], ends[before], pitches[before]
        index = np.arange(len(part))
        pitches[index, part] = np.where(offset > ends[index, part], pitch, pitches[index, part])
        ends[index, part] = np.maximum(ends[index, part], offset)
        key = (np.maximum(ends, -1) + 1e3 * pitches) @ np.sqrt(np.arange(2, len(parts) + 2) + np.pi)
        keep = np.sort(np.unique(key, return_index=True)[1])[:BEAM]
        total, ends, pitches = total[keep], ends[keep], pitches[keep]
        history.append((before[keep], part[keep]))
    chosen, path = [], 0
    for before, part in reversed(history):
        chosen.append(int(part[path]))
        path = before[path]
    return replace(notes, part=notes.part.new_tensor(chosen[::-1]), parts=tuple(parts))


def group_voices(notes: Notes) -> Notes:
    """Sort notes into ``voice_1``, ``voice_2`` and so on, from the highest down."""
    if not len(notes):
        return replace(notes, parts=())
    length = notes.offset - notes.onset
    together = torch.minimum(notes.offset, notes.offset[:, None])
    together = (together - torch.maximum(notes.onset, notes.onset[:, None])).clamp(min=0)
    together = together / length[:, None]
    above = (together * (notes.pitch > notes.pitch[:, None])).sum(1, keepdim=True)
    below = (together * (notes.pitch < notes.pitch[:, None])).sum(1, keepdim=True)
    count = _voice_count(notes)
    voice = torch.arange(count, device="cpu")
    crowding = (above - voice).clamp(min=0) + (below - voice.flip(0)).clamp(min=0)
    weight = length[:, None] * (-RANK * crowding).softmax(1)
    centre = notes.pitch @ weight / weight.sum(0)
    cost = RANK * crowding + REGISTER * (notes.pitch[:, None] - centre).abs()
    return assign_parts(notes, [f"voice_{number + 1}" for number in range(count)], cost)


def _voice_count(notes: Notes) -> int:
    time, order = torch.cat([notes.onset, notes.offset]).sort()
    sounding = torch.where(order < len(notes), 1, -1).cumsum(0)[:-1]
    at_least = sounding > torch.arange(MOST_VOICES, device="cpu")[:, None]
    seconds = (at_least * time.diff()).sum(1)
    return int((seconds >= VOICE_SHARE * seconds[0]).sum())
