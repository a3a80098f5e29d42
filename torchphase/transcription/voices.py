"""Who plays which note: lines that move by small steps and seldom sound two notes at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.score.notes import Notes
from torchphase.transcription.note_tracking import pitch_roll

BEAM = 64
"""The assignments that are kept alive from note to note."""

OVERLAP, LEGATO, FULL_OVERLAP = 6.0, 0.06, 0.15
"""The cost of a second note in one part: none up to 0.06 s together, and all of it 0.15 s later."""

LEAP, WIDEST_LEAP, MEMORY = 0.35, 12.0, 2.0
"""The cost per semitone from a part's last note, which fades over a rest of 2 s."""

FRESH_LEAP = 4.0
"""Semitones that an entry after a long rest counts as."""

FULL_NOTE = 0.4
"""Seconds. A shorter note's own costs count for less."""

MOST_VOICES, VOICE_SHARE = 8, 0.2
"""There are as many voices as sound together for a fifth of the time."""

RANK, REGISTER = 3.0, 0.1
"""The cost per note above or below for which a voice has no room, and per semitone off centre."""

RANK_PERIOD = 0.02
"""Seconds between the moments at which the notes above and below are counted."""

DISCARD = 10.0
"""The cost of leaving a note out, per unit of its log odds."""

RING = 0.2
"""Seconds for which the room and the window may carry a note into its part's next."""


def assign_parts(notes: Notes, parts: Sequence[str], cost: Tensor, odds: Tensor) -> Notes:
    """Give each note to a part, and leave out the doubtful ones for which no part is free.

    Overlaps cost but are allowed, so a part that clearly plays chords keeps them.

    Args:
        notes: Sorted by onset. Their parts are ignored.
        parts: The names to choose from.
        cost: How badly each part suits each note, ``[notes, parts]``, in nats.
        odds: The log odds that each note is real, ``[notes]``.
    """
    extra = (cost - cost.amin(1, keepdim=True)).cpu().numpy()
    part = notes.part.new_tensor(_beam_search(notes, extra, DISCARD * odds.cpu().numpy()))
    return _legato(replace(notes, part=part, parts=tuple(parts))[part < len(parts)])


def group_voices(notes: Notes, odds: Tensor) -> Notes:
    """Sort notes into ``voice_1``, ``voice_2`` and so on, from the highest down."""
    if not len(notes):
        return replace(notes, parts=())
    above, below = _company(notes)
    voice = torch.arange(_voice_count(notes), device="cpu")
    crowding = (above[:, None] - voice).clamp(min=0) + (below[:, None] - voice.flip(0)).clamp(min=0)
    weight = (notes.offset - notes.onset)[:, None] * (-RANK * crowding).softmax(1)
    centre = notes.pitch @ weight / weight.sum(0)
    cost = RANK * crowding + REGISTER * (notes.pitch[:, None] - centre).abs()
    return assign_parts(notes, voice_names(len(voice)), cost, odds)


def voice_names(count: int) -> tuple[str, ...]:
    return tuple(f"voice_{number + 1}" for number in range(count))


def _beam_search(notes: Notes, cost: np.ndarray, discard: np.ndarray) -> list[int]:
    """Each note's part, or the number of parts for none.

    All that a path has to remember is when, and at what pitch, each part's last note ends.
    """
    count = cost.shape[1]
    total, history = np.zeros(1), []
    ends, pitches = np.full((1, count), -np.inf), np.zeros((1, count))
    for (onset, offset, pitch, _), own, unused in zip(notes, cost, discard, strict=True):
        together = np.minimum(ends, offset) - onset
        overlap = np.clip((together - LEGATO) / FULL_OVERLAP, 0, 1)
        recent = np.exp(np.minimum(together, 0) / MEMORY)
        leap = np.minimum(np.abs(pitches - pitch), WIDEST_LEAP)
        leap = recent * leap + (1 - recent) * FRESH_LEAP
        step = min(1.0, (offset - onset) / FULL_NOTE) * (own + LEAP * leap) + OVERLAP * overlap
        options = total[:, None] + np.column_stack([step, np.full_like(total, unused)])
        before, part = np.divmod(options.argsort(None, kind="stable")[: 4 * BEAM], count + 1)
        now_last = (part[:, None] == np.arange(count)) & (offset > ends[before])
        ends = np.where(now_last, offset, ends[before])
        pitches = np.where(now_last, pitch, pitches[before])
        keep = _first_of_each(np.hstack([ends, pitches]))[:BEAM]
        before, part, ends, pitches = before[keep], part[keep], ends[keep], pitches[keep]
        total = options[before, part]
        history.append((before, part))
    chosen, path = [], 0
    for before, part in reversed(history):
        chosen.append(int(part[path]))
        path = before[path]
    return chosen[::-1]


def _first_of_each(rows: np.ndarray) -> np.ndarray:
    """Where each distinct row first appears, in rising order."""
    whole_rows = rows.view(np.dtype((np.void, rows.strides[0])))
    return np.sort(np.unique(whole_rows, return_index=True)[1])


def _legato(notes: Notes) -> Notes:
    """End each note where the next of its part starts, if it only rings on a little from there."""
    order = notes.part.argsort(stable=True)
    this, following = order[:-1], order[1:]
    start, offset = notes.onset[following], notes.offset.clone()
    ringing = offset[this] - start
    cut = (notes.part[this] == notes.part[following]) & (ringing > 0) & (ringing < RING)
    cut &= (start - notes.onset[this] > ringing / 2) & (notes.offset[following] > offset[this])
    offset[this[cut]] = start[cut]
    return replace(notes, offset=offset)


def _company(notes: Notes) -> tuple[Tensor, Tensor]:
    """How many notes sound above each note, and how many below, on average over its length."""
    first, end = ((time / RANK_PERIOD).ceil().long() for time in (notes.onset, notes.offset))
    roll = pitch_roll(notes, RANK_PERIOD, int(end.max())) > 0
    table = pad(roll.cumsum(0).cumsum(1), (1, 0, 1, 0))
    up_to = (table[end] - table[first]).double() / (end - first).clamp(min=1)[:, None]
    row = notes.pitch.round().long()[:, None]
    return up_to[:, -1] - up_to.gather(1, row + 1)[:, 0], up_to.gather(1, row)[:, 0]


def _voice_count(notes: Notes) -> int:
    time, order = torch.cat([notes.onset, notes.offset]).sort()
    sounding = torch.where(order < len(notes), 1, -1).cumsum(0)[:-1]
    at_least = sounding > torch.arange(MOST_VOICES, device="cpu")[:, None]
    seconds = (at_least * time.diff()).sum(1)
    return int((seconds >= VOICE_SHARE * seconds[0]).sum())
