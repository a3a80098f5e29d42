"""The best way through a piece: lines move by small steps, and seldom overlap or cross."""

import numpy as np

from torchphase.score import Notes

BEAM = 24
"""The assignments that are kept alive from note to note."""

OVERLAP, LEGATO, FULL_OVERLAP = 2.5, 0.08, 0.2
"""The cost of a second note in one line: none up to 0.08 s together, and all of it 0.2 s later."""

LEAP, WIDEST_LEAP, MEMORY = 0.4, 12.0, 1.5
"""The cost per semitone from a line's last note, which fades over a rest of so many seconds."""

USUAL_LEAP = 4.0
"""Semitones that cost nothing: what an entry after a long rest, or a chord's note, counts as."""

CROSSING = 0.3
"""The cost for each line that a note lies on the wrong side of."""


def best_path(
    notes: Notes, cost: np.ndarray, weight: np.ndarray, lines: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """Each note's part, or the number of parts for none, by beam search.

    All that a path has to remember is when, and at what pitch, each line's last note ends. So the
    search is a loop over the notes, on the host.

    Args:
        notes: Sorted by onset.
        cost: ``[notes, parts + 1]``: of each note in each part, and last of leaving it out.
        weight: ``[notes]``: how much the leaps and crossings of each count.
        lines: ``[parts]``: whether each plays one note at a time.
        centres: ``[parts]``: the usual pitch of each, which sets their order.
    """
    count, history = len(lines), []
    order = np.sign(centres[:, None] - centres) * lines[:, None] * lines
    own = np.eye(count + 1, count, dtype=bool) & lines
    total, ends, pitches = np.zeros(1), np.full((1, count), -99.0), np.zeros((1, count))
    mixer = np.random.default_rng(0).random((2, count))  # paths in one state share a hash
    for (onset, offset, pitch, _), base, share in zip(notes, cost, weight, strict=True):
        together, interval = np.minimum(ends, offset) - onset, pitch - pitches
        recent = np.exp(np.minimum(together, 0) / MEMORY)
        leap = recent * (np.minimum(np.abs(interval), WIDEST_LEAP) - USUAL_LEAP)
        wrong_side = np.sign(interval) * (together > -LEGATO) * (np.abs(interval) > 0.5)
        crossed = (np.abs(wrong_side) @ np.abs(order.T) - wrong_side @ order.T) / 2
        overlap = np.minimum(np.maximum(together - LEGATO, 0) / FULL_OVERLAP, 1)
        options = total[:, None] + base
        options[:, :count] += share * (CROSSING * crossed + LEAP * leap) + OVERLAP * overlap
        before, part = np.divmod(options.argsort(None, kind="stable")[: 3 * BEAM], count + 1)
        now_last = own[part] & (offset > ends[before] - LEGATO)
        ends = np.where(now_last, offset, ends[before])
        pitches = np.where(now_last, pitch, pitches[before])
        keep = np.sort(np.unique(ends @ mixer[0] + pitches @ mixer[1], return_index=True)[1])[:BEAM]
        before, part, ends, pitches = before[keep], part[keep], ends[keep], pitches[keep]
        total = options[before, part]
        history.append((before, part))
    chosen, path = [], 0
    for before, part in reversed(history):
        chosen.append(part[path])
        path = before[path]
    return np.array(chosen[::-1], dtype=np.int64)
