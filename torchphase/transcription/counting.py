"""How many play, which of them play chords, and who of those named is not heard."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchphase.score.instruments import INSTRUMENTS
from torchphase.transcription.assignment import CHORDAL, FAMILIES, Assignment, Evidence, assign
from torchphase.transcription.ensemble import MOST_PLAYERS, Player
from torchphase.transcription.maps import TIMBRES
from torchphase.transcription.voice_leading import LEGATO

SURE, EDGE = 0.5, 0.04
"""Notes of this confidence are counted, less so many seconds at either end."""

CHORDAL_SHARE, LINE_SHARE = 0.12, 0.08
"""A player is tried if chords, or so many lines, sound for these shares of the music."""

LEAST_SHARE, ENOUGH_SECONDS = 0.04, 10.0
"""A player who is found must play this share of the busiest one's time, or else this long."""

TOGETHER, DISTINCT = 0.8, 0.45
"""Two lines are two players if they overlap for this share of the lesser's time, or if their
embeddings lie this far apart, as 1 − cosine."""

DOUBLE_STOPS, DISTINCT_CHORDS, DISTINCT_KINDS = 0.12, 0.35, 0.12
"""Two bowed lines are one player if they lie nearer than this, and two chordal parts likewise."""

CHANCE_NOTES = 1.0
"""The distance between two embeddings counts half where one rests on so many notes."""

OTHER_INSTRUMENT = 1.0
"""A named player is heard if their notes suit every other player worse by so many nats."""

LINE = Player("")
CHORDS = Player("", chords=True)


def find_players(evidence: Evidence, count: int | None) -> tuple[list[Player], Assignment]:
    """So many players, or as many as are needed: too many are tried, and the needless dropped."""
    sure = evidence.confidence > SURE
    struck = (evidence.share_of(CHORDAL) > 0.5) & sure
    chordal = evidence.seconds[struck].sum() > CHORDAL_SHARE * evidence.seconds[sure].sum()
    together = _seconds_with_at_least(evidence, sure & ~struck if chordal else sure)
    lines = int((together > LINE_SHARE * _seconds_with_at_least(evidence, sure)[0]).sum())
    players = [CHORDS] * 2 * bool(chordal) + [LINE] * min(lines + 1, MOST_PLAYERS - 2)
    result = assign(evidence, players)
    while len(players) > (count or 1):
        need = _need(evidence, players, result, named=False)
        if count is None and need.min() >= 1:
            break
        players = _recognised(evidence, players, result)
        del players[int(need.argmin())]
        result = assign(evidence, players)
    if count is not None and len(players) < count:
        players += [LINE if lines else CHORDS] * (count - len(players))
        result = assign(evidence, players)
    if len(players) > 1 and (known := _recognised(evidence, players, result)) != players:
        return known, assign(evidence, known)
    return players, result


def _recognised(evidence: Evidence, players: list[Player], result: Assignment) -> list[Player]:
    """Each with the instrument of its kind that its notes sound most like."""
    if not evidence.knows_timbre:
        return players
    votes = evidence.votes(result.part, len(players)) + 1e-9
    likely = (votes * np.equal.outer([one.chords for one in players], CHORDAL)).argmax(1)
    return [
        replace(one, instrument=INSTRUMENTS[TIMBRES[index]])
        for one, index in zip(players, likely, strict=True)
    ]


def players_heard(
    evidence: Evidence, named: Sequence[Player], pinned: np.ndarray
) -> tuple[list[Player], Assignment]:
    """Those of the named players who are needed. One with an example or a template always is."""
    players = list(named)
    known = {named[index] for index in pinned[pinned >= 0]}
    while True:
        places = np.array([players.index(one) if one in players else -1 for one in named] + [-1])
        result = assign(evidence, players, places[pinned])
        need = _need(evidence, players, result, named=True) + [one in known for one in players]
        if len(players) == 1 or need.min() >= 1 or evidence.misfit is not None:
            return players, result
        del players[len(need) - 1 - int(need[::-1].argmin())]


def _need(
    evidence: Evidence, players: Sequence[Player], result: Assignment, named: bool
) -> np.ndarray:
    """For each player, 1 or more if no other could have played their notes."""
    member = result.part[:, None] == np.arange(len(players))
    share = evidence.weighed(member)
    mean = share.T / (share.sum(0)[:, None] + 1e-9)
    sounds = evidence.sounds(share)
    seconds = (evidence.seconds * evidence.confidence) @ member
    certainty = share.sum(0) / (share.sum(0) + CHANCE_NOTES)
    apart = (
        (1 - sounds @ sounds.T) * evidence.embedding.any() * np.minimum.outer(certainty, certainty)
    )
    lines = np.array([not player.chords for player in players])
    meeting = _seconds_together(evidence, member) / (np.minimum.outer(seconds, seconds) + 1e-9)
    as_lines = meeting / TOGETHER + apart / DISTINCT
    if named:
        unsuited = mean @ result.fixed
        other = (unsuited - np.diag(unsuited)[:, None]) / OTHER_INSTRUMENT
        alike = np.array([[a.instrument == b.instrument for b in players] for a in players])
        need = np.maximum(np.where(lines, as_lines, alike | (apart >= DISTINCT_CHORDS)), other)
        enough = seconds / min(ENOUGH_SECONDS, LEAST_SHARE / 4 * seconds.max() + 1e-9)
    else:
        bowed = mean @ evidence.share_of(FAMILIES == "bowed") > 0.5
        as_lines = np.where(
            bowed[:, None] & bowed, np.minimum(as_lines, apart / DOUBLE_STOPS), as_lines
        )
        least = np.where(lines, DISTINCT_KINDS, DISTINCT_CHORDS)
        need = np.where(lines, as_lines, apart / least[:, None])
        # A line cannot take over from a busier player of chords.
        need[~lines[:, None] & lines & (seconds[:, None] > seconds)] = np.inf
        enough = seconds / min(ENOUGH_SECONDS, LEAST_SHARE * seconds.max() + 1e-9)
    np.fill_diagonal(need, np.inf)
    # Of two that could stand in for each other, the lesser goes.
    return np.minimum(need.min(1), enough) * (1 + 1e-3 * seconds / (seconds.max() + 1e-9))


def _seconds_together(evidence: Evidence, member: np.ndarray) -> np.ndarray:
    """``[players, players]``: for how long two sound at once, legato aside."""
    onset = evidence.notes.onset.numpy(force=True)
    times = np.r_[onset, onset + np.maximum(evidence.seconds - LEGATO, 0)]
    order = times.argsort(kind="stable")
    sounding = np.r_[member, -1 * member][order].cumsum(0)[:-1] > 0
    return (sounding * np.diff(times[order])[:, None]).T @ sounding


def _seconds_with_at_least(evidence: Evidence, which: np.ndarray) -> np.ndarray:
    """For how long 1, 2 and more of those notes sound together."""
    edge = np.minimum(EDGE, evidence.seconds / 3)[which]
    notes = evidence.notes
    times = np.r_[
        notes.onset.numpy(force=True)[which] + edge, notes.offset.numpy(force=True)[which] - edge
    ]
    order = times.argsort()
    sounding = np.where(order < len(edge), 1, -1).cumsum()[:-1]
    return (sounding > np.arange(MOST_PLAYERS)[:, None]) @ np.diff(times[order])
