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

BLOCK = 48
"""For speed, the costs of so many notes after every note that they may follow are found at once."""

UNPLAYED, UNCHANGING = 0, 1
"""The last notes of a line that has not begun, and of a part that is no line."""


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
    onset, offset, pitch = (
        each.numpy(force=True) for each in (notes.onset, notes.offset, notes.pitch)
    )
    # Notes that end alike are one to a path. Each is held as its offset + j·pitch.
    endings, ending = np.unique(offset + 1j * pitch, return_inverse=True)
    endings = np.r_[-99, -np.inf, endings]
    ending = ending + 2
    last = np.where(np.r_[lines, False], UNPLAYED, UNCHANGING)[None]  # [paths, parts + 1]
    total = np.zeros(1)
    terms = _terms(lines, centres)
    width = len(lines) + 1
    history: list[np.ndarray] = []
    mixer = np.random.default_rng(0).integers(2**62, size=width)  # paths in one state share a hash
    rows = width * np.arange(3 * BEAM)
    for start in range(0, len(onset), BLOCK):
        block = slice(start, start + BLOCK)
        known = np.union1d(last, ending[block])  # within a block, `last` indexes these
        last = np.searchsorted(known, last)
        ends = endings[known]
        tables = _costs(onset[block], endings[ending[block]], weight[block], ends)
        follows = (offset[block, None] > ends.real - LEGATO) & (known != UNCHANGING)
        becomes = np.where(follows, known.searchsorted(ending[block])[:, None], range(len(known)))
        for table, after, base in zip(tables, becomes, cost[block], strict=True):
            options = table.take(last, 0).reshape(len(last), -1) @ terms + (total[:, None] + base)
            best = options.argsort(None, kind="stable")[: 3 * BEAM]
            before = best // width
            part = best % width
            moved = after[last.take(best)]
            last = last.take(before, 0)
            last.put(rows[: len(best)] + part, moved)
            first = dict(zip((last @ mixer).tolist()[::-1], range(len(best))[::-1], strict=True))
            keep = np.array(sorted(first.values())[:BEAM])  # the best path of each state
            last = last[keep]
            best = best[keep]
            total = options.take(best)
            history.append(best)
        last = known[last]
    chosen: list[int] = []
    path = 0
    for kept in reversed(history):
        path, choice = divmod(int(kept[path]), width)
        chosen.append(choice)
    return np.array(chosen[::-1], dtype=np.int64)


def _costs(
    onset: np.ndarray, ending: np.ndarray, weight: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """``[notes, last notes, 3]``: of following each, and of lying wrongly above it or below it."""
    together = np.minimum(last.real, ending.real[:, None]) - onset[:, None]
    interval = ending.imag[:, None] - last.imag
    share = weight[:, None]
    recent = np.exp(np.minimum(together, 0) / MEMORY)
    leap = recent * (np.minimum(np.abs(interval), WIDEST_LEAP) - USUAL_LEAP)
    overlap = np.clip((together - LEGATO) / FULL_OVERLAP, 0, 1)
    crossing = CROSSING * share * (together > -LEGATO)
    following = LEAP * share * leap + OVERLAP * overlap
    return np.stack([following, crossing * (interval > 0.5), crossing * (interval < -0.5)], 2)


def _terms(lines: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """``[(parts + 1) · 3, parts + 1]``: which of `_costs` after each last note count in a part."""
    higher = np.pad((centres[:, None] > centres) & lines[:, None] & lines, (0, 1))
    return np.stack([np.eye(len(higher)), higher, higher.T], 1).reshape(-1, len(higher))
