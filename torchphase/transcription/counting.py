"""How many play, and which of them play chords, where nobody has said."""

import numpy as np

from torchphase.transcription.assignment import CHORDAL, Assignment, Evidence, assign
from torchphase.transcription.ensemble import Player

SURE, EDGE = 0.5, 0.04
"""Notes of this confidence are counted, less so many seconds at either end."""

CHORDAL_SHARE, LINE_SHARE, MOST_LINES = 0.2, 0.15, 8


def find_players(evidence: Evidence, count: int | None) -> tuple[list[Player], Assignment]:
    sure = evidence.confidence > SURE
    struck = (evidence.share_of(CHORDAL) > 0.5) & sure
    chordal = int(evidence.seconds[struck].sum() > CHORDAL_SHARE * evidence.seconds[sure].sum())
    held = sure & ~struck if chordal else sure
    together = _seconds_with_at_least(evidence, held)
    lines = int((together > LINE_SHARE * _seconds_with_at_least(evidence, sure)[0]).sum())
    if count is not None:
        lines = count - chordal
    players = [Player("", None, True)] * chordal + [Player("")] * max(lines, 1 - chordal)
    return players, assign(evidence, players)


def _seconds_with_at_least(evidence: Evidence, which: np.ndarray) -> np.ndarray:
    """For how long 1, 2 and up to `MOST_LINES` of those notes sound together."""
    edge = np.minimum(EDGE, evidence.seconds / 3)[which]
    times = np.r_[
        evidence.notes.onset.numpy()[which] + edge, evidence.notes.offset.numpy()[which] - edge
    ]
    order = times.argsort()
    sounding = np.where(order < len(edge), 1, -1).cumsum()[:-1]
    return (sounding > np.arange(MOST_LINES)[:, None]) @ np.diff(times[order])
