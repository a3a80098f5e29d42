"""Which notes of a performance were meant to start together."""

import numpy as np

TIGHT, LOOSE, SHARE_OF_STEP = 0.06, 0.2, 0.36
"""A note may miss its chord by this share of the step to its player's nearest other note, but by
no fewer and no more seconds than those."""

OVERLAP = 0.02
"""A note that starts within so many seconds of the end of its player's last one follows it."""


def chords_of(
    onset: np.ndarray, offset: np.ndarray, part: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each note's chord, and each chord's time. Neighbours in time merge, the nearest first."""
    order = np.argsort(onset, kind="stable")
    onset = onset[order]
    offset = offset[order]
    part = part[order]
    slack = (SHARE_OF_STEP * _nearest_step(onset, part)).clip(TIGHT, LOOSE)
    other_end = np.arange(len(onset))  # for the first and the last note of each chord
    starts = np.ones(len(onset), bool)
    for last in np.argsort(np.diff(onset), kind="stable"):
        early = slice(other_end[last], last + 1)
        late = slice(last + 1, other_end[last + 1] + 1)
        if onset[last + 1] - onset[last] > LOOSE:
            break
        apart = onset[late].mean() - onset[early].mean()
        near = apart < max(slack[early].min(), slack[late].min())
        ended = offset[early] < onset[late.stop - 1] + OVERLAP
        if apart == 0 or (near and set(part[early][ended]).isdisjoint(part[late])):
            other_end[early.start] = late.stop - 1
            other_end[late.stop - 1] = early.start
            starts[last + 1] = False
    chord = np.cumsum(starts) - 1
    return chord[np.argsort(order)], np.bincount(chord, onset) / np.bincount(chord)


def _nearest_step(onset: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Seconds from each sorted onset to the nearest in its part that is of another chord."""
    step = np.zeros(len(onset))
    for own in (part == index for index in np.unique(part)):
        time = np.r_[-np.inf, onset[own], np.inf]
        before = time[np.searchsorted(time, onset[own] - TIGHT) - 1]
        after = time[np.searchsorted(time, onset[own] + TIGHT)]
        step[own] = np.minimum(onset[own] - before, after - onset[own])
    return step
