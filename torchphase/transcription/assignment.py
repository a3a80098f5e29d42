"""Who plays which note: timbre, range and voice leading, with each player's sound learned anew."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchphase.score import Notes
from torchphase.score.instruments import INSTRUMENTS
from torchphase.transcription.base import Candidates
from torchphase.transcription.ensemble import Player
from torchphase.transcription.maps import TIMBRES
from torchphase.transcription.voice_leading import best_path

ROUNDS = 3
"""Of searching, and of learning each player's sound and register from what was found."""

FULL_NOTE, LONGEST = 0.4, 1.5
"""A note's evidence counts in proportion to its length over this, up to that much."""

INSTRUMENT, FAMILY, KIND = 0.9, 0.3, 0.5
"""Per nat against a player's instrument, its family, and its being struck or held."""

LIKENESS, REGISTER, REGISTER_WIDTH, CHORD_REGISTER = 5.0, 0.1, 7.0, 0.7
"""Per unit of cosine from a player's mean embedding, and per squared width from its mean pitch."""

ALIKE, SAME = 0.8, 0.995
"""The cosine between embeddings that sound alike, and between those that cannot be told apart."""

FARTHEST = 3.0
"""The most that a note's register costs."""

OUT_OF_RANGE, MISFIT = 1.0, 1.0
"""Per semitone outside an instrument's range, and per nat against a dictionary's template."""

KEEP, EVEN_ODDS = 4.0, 0.45
"""Leaving a note out costs this much per unit of its log odds over those of this confidence."""

EVEN_ALONE = 0.25
"""That confidence for a note with no likelier one beside it, of which it could be a ghost."""

EXAMPLE = 12.0
"""An example counts as so many notes towards its player's sound."""

STRUCK_ODDS, ORGAN_ODDS = 0.1, 0.15
"""Most notes in the transcriber's training are of chords. These factors undo that prior."""

FAMILIES = np.array([INSTRUMENTS[name].family for name in TIMBRES])
CHORDAL = np.array([INSTRUMENTS[name].chords for name in TIMBRES])


@dataclass(frozen=True)
class Assignment:
    """Of candidates to players.

    Attributes:
        part: ``[notes]``: the player's index, or the number of players for none.
        cost: ``[notes, players]``: how badly each suits each note, in nats per full note.
        fixed: The same before anything was learned of the recording.
        centres: ``[players]``: the mean pitch of each.
        lines: ``[players]``: whether each was taken to play one note at a time.
    """

    part: np.ndarray
    cost: np.ndarray
    fixed: np.ndarray
    centres: np.ndarray
    lines: np.ndarray


class Evidence:
    """Candidates as arrays, with neutral values for what their transcriber does not tell."""

    def __init__(self, found: Candidates) -> None:
        notes = found.notes
        count = len(found)
        self.notes = notes
        self.pitch = notes.pitch.numpy(force=True)
        self.seconds = notes.offset.numpy(force=True) - notes.onset.numpy(force=True)
        self.confidence = notes.column("confidence").numpy(force=True)
        self.weight = np.minimum(self.seconds / FULL_NOTE, LONGEST)
        self.company = _company(notes, self.confidence > EVEN_ODDS)
        self.knows_timbre = found.instrument is not None
        self.instrument = np.full((count, len(TIMBRES)), 1 / len(TIMBRES))
        if found.instrument is not None:
            prior = np.where(FAMILIES == "organ", ORGAN_ODDS, np.where(CHORDAL, STRUCK_ODDS, 1))
            odds = np.exp(as_array(found.instrument)) * prior
            self.instrument = odds / odds.sum(1, keepdims=True)
        self.embedding = np.zeros((count, 1))
        if found.embedding is not None:
            self.embedding = as_array(found.embedding)
        self.misfit = None if found.misfit is None else as_array(found.misfit)

    def share_of(self, timbres: np.ndarray) -> np.ndarray:
        """Each note's probability of being of one of those timbres."""
        return self.instrument[:, timbres].sum(1)

    def weighed(self, member: np.ndarray) -> np.ndarray:
        """How much each note tells of the player whose ``member[notes, players]`` it is."""
        return member * (self.weight * self.confidence)[:, None]

    def votes(self, part: np.ndarray, players: int) -> np.ndarray:
        """``[players, instruments]``: what the notes of each sound like."""
        return (part == np.arange(players)[:, None]) * self.weight @ self.instrument

    def sounds(self, share: np.ndarray) -> np.ndarray:
        """The mean embedding of each column of ``share[notes, any]``, of unit length."""
        total = share.T @ self.embedding
        return total / (np.linalg.norm(total, axis=1, keepdims=True) + 1e-9)


def as_array(values: Tensor) -> np.ndarray:
    """In float64. The assignment is small and sequential, so all of it runs in NumPy."""
    return (values if values.itemsize > 2 else values.float()).numpy(force=True).astype(float)


def _company(notes: Notes, likely: np.ndarray) -> np.ndarray:
    """The share of each note's time in which another, likely note sounds."""
    onset, offset = notes.onset.numpy(force=True), notes.offset.numpy(force=True)
    times = np.sort(np.r_[onset, offset, 0])
    sounding = np.sort(onset[likely]).searchsorted(times, "right")
    sounding -= np.sort(offset[likely]).searchsorted(times, "right")
    total = np.r_[0, (sounding[:-1] * np.diff(times)).cumsum()]
    within = np.interp(offset, times, total) - np.interp(onset, times, total)
    return np.clip(within / (offset - onset + 1e-9) - likely, 0, 1)


def assign(
    evidence: Evidence, players: Sequence[Player], pinned: np.ndarray | None = None
) -> Assignment:
    """``pinned[notes]`` holds the player of each example, and −1 for all other notes."""
    count = len(players)
    lines = _lines(players)
    pinned = np.full(len(evidence.pitch), -1) if pinned is None else pinned
    examples = pinned[:, None] == np.arange(count)
    fixed = np.stack([_unsuited(evidence, player) for player in players], 1)
    if evidence.misfit is not None:
        fixed = fixed + MISFIT * evidence.misfit
    even = EVEN_ALONE + (EVEN_ODDS - EVEN_ALONE) * evidence.company
    worth = KEEP * (log_odds(evidence.confidence) - log_odds(even))
    barred = 1e3 * ((pinned[:, None] >= 0) & (pinned[:, None] != np.arange(count + 1)))

    centres = _first_centres(evidence, players, fixed, examples)
    share = examples * float(examples.any(0).all())
    for turn in range(ROUNDS if count > 1 else 1):
        if turn and not examples.any():
            order = _best_names(fixed, share, lines)
            share = share[:, order]
            centres = centres[order]
        if turn:
            share = _with_a_start(evidence, share, players)
        distance = np.square((evidence.pitch[:, None] - centres) / REGISTER_WIDTH)
        cost = fixed + np.where(lines, np.minimum(REGISTER * distance, FARTHEST), CHORD_REGISTER)
        cost = cost + LIKENESS * (1 - evidence.embedding @ evidence.sounds(share).T)
        extra = evidence.weight[:, None] * (cost - cost.min(1, keepdims=True))
        options = np.c_[extra, worth * np.sqrt(evidence.weight)] + barred
        part = best_path(evidence.notes, options, np.minimum(evidence.weight, 1), lines, centres)
        share = evidence.weighed(part[:, None] == np.arange(count)) + EXAMPLE * examples
        centres = (evidence.pitch @ share + 1e-3 * centres) / (share.sum(0) + 1e-3)
    return Assignment(part, cost, fixed, centres, lines)


def log_odds(chance: np.ndarray | float) -> np.ndarray:
    """Within about ±6."""
    chance = np.clip(chance, 0.003, 0.997)
    return np.log(chance / (1 - chance))


def _lines(players: Sequence[Player]) -> np.ndarray:
    """Of two players of one chordal instrument, the first is taken to have the melody."""
    cast = [player.instrument for player in players]
    leads = [
        one is not None and one in cast[n + 1 :] and one not in cast[:n]
        for n, one in enumerate(cast)
    ]
    return np.array([not player.chords for player in players]) | leads


def _with_a_start(evidence: Evidence, share: np.ndarray, players: Sequence[Player]) -> np.ndarray:
    """An unknown line with no sound of its own takes the notes that are least like all others'."""
    sounds = evidence.sounds(share)
    weight = share.sum(1)
    idle = (share.sum(0) == 0) | (np.tril(sounds @ sounds.T, -1) > SAME).any(1)
    idle &= [one.instrument is None and not one.chords for one in players]
    likeness = (evidence.embedding @ sounds.T).max(1)
    oddest = (weight * (1 - likeness)).argmax()
    if not idle.any() or not evidence.embedding.any() or likeness[oddest] > ALIKE:
        return share
    taken = evidence.embedding @ evidence.embedding[oddest] > ALIKE
    own = np.arange(len(players)) == idle.argmax()
    return np.where(taken[:, None], weight[:, None] * own, share * ~own)


def _best_names(fixed: np.ndarray, share: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Which of the parts that were found suits each player best, judged by all of its notes."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    cost = fixed.T @ share + 1e6 * (lines[:, None] != lines) - 1e-6 * np.eye(len(lines))
    return linear_sum_assignment(cost)[1]


def _unsuited(evidence: Evidence, player: Player) -> np.ndarray:
    """The cost of each note for a player, before anything is learned of the recording."""
    if (instrument := player.instrument) is None:
        alike = evidence.share_of(np.equal(CHORDAL, player.chords))
        return -KIND * np.log(alike + 0.02) * evidence.knows_timbre
    pitch = evidence.pitch
    outside = np.maximum(0, np.maximum(instrument.low - 0.5 - pitch, pitch - instrument.high - 3))
    own = evidence.instrument[:, TIMBRES.index(instrument.timbre)]
    family = evidence.share_of(np.isin(FAMILIES, instrument.family))
    kind = evidence.share_of((instrument.family == "struck") == (FAMILIES == "struck"))
    against = (
        INSTRUMENT * np.log(own + 0.01)
        + FAMILY * np.log(family + 0.02)
        + KIND * np.log(kind + 0.02)
    )
    return OUT_OF_RANGE * outside - against * evidence.knows_timbre


def _first_centres(
    evidence: Evidence, players: Sequence[Player], cost: np.ndarray, examples: np.ndarray
) -> np.ndarray:
    """Players of one instrument share the notes that suit it, from the top down."""
    odds = np.exp(cost.min(1, keepdims=True) - cost)
    weights = odds / odds.sum(1, keepdims=True) * (evidence.seconds * evidence.confidence)[:, None]
    kinds = [(player.instrument, player.chords) for player in players]
    order = np.argsort(evidence.pitch)
    centres = []
    for index, (player, kind) in enumerate(zip(players, kinds, strict=True)):
        rank = (kinds[:index].count(kind) + 0.5) / kinds.count(kind)
        below = np.cumsum(weights[order, index] + 1e-9)
        centre = evidence.pitch[order][np.searchsorted(below, (1 - rank) * below[-1])]
        if examples[:, index].any():
            centre = evidence.pitch[examples[:, index]].mean()
        elif (one := player.instrument) and kinds.count(kind) == 1:
            centre = (centre + one.low + 0.45 * (one.high - one.low)) / 2
        centres.append(centre - 0.01 * index)
    return np.array(centres)
