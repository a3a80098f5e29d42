"""Beats, bars and note values from the times of a performance.

A hidden Markov model follows the tempo and each onset's place in the beat together, as in Raphael
(2002), "A hybrid graphical model for rhythmic parsing". Places are in twelfths of a beat.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchphase.errors import InputError, check_number
from torchphase.score.chords import chords_of
from torchphase.score.notes import Notes

TWELFTHS = 12
BINARY = {0: 0.0, 3: 2.4, 6: 1.1, 9: 2.0}
SIMPLE = BINARY | {4: 4.5, 8: 4.5}
COMPOUND = {0: 0.0, 2: 2.8, 4: 1.3, 6: 2.8, 8: 1.0, 10: 2.4}
"""The places in a beat, each with its cost in nats."""

MIXED, SYNCOPATED, LONG_STEP = 4.0, 1.5, 0.9
"""Nats for triplets beside halves in one beat, for leaving an offbeat across a beat, and for each
doubling of the beats that pass with no onset."""

ANY_TRIPLETS, GOES_ON, SWALLOWED = 6.0, -1.0, 2.0
"""Nats for a piece with triplets, for a triplet that its player completes, and for two notes of one
player that are written as a chord."""

SPREAD, RUBATO = 0.04, 0.07
"""A step from one chord to the next is off by so many seconds, and by this share."""

USUAL_TEMPO = 92.0
TEMPO_RANGE = 2.3
TEMPO_STEP = 1.025
TEMPO_PULL, GIVEN_TEMPO_PULL, TEMPO_WANDER = 3.5, 25.0, 0.03
"""Nats a second for a squared log ratio from the usual tempo, or from a given one; and how far the
tempo's logarithm wanders in a second."""

FEWEST_CHORDS, DEFAULT_TEMPO, STEADY = 6, 120.0, 0.035
"""With fewer onsets no beat is sought. Beats within so many seconds of a steady pulse are one."""


@dataclass(frozen=True)
class Meter:
    """A time signature."""

    count: int
    unit: int

    @classmethod
    def parse(cls, text: object) -> "Meter":
        found = re.fullmatch(r"\s*(\d{1,2})\s*(?:/\s*(1|2|4|8|16)\s*)?", str(text))
        if not found or not int(found[1]):
            raise InputError(f"meter must be a time signature such as 3/4 or 6/8, not {text!r}")
        return cls(int(found[1]), int(found[2] or 4))

    @property
    def compound(self) -> bool:
        return self.count > 3 and self.count % 3 == 0

    @property
    def beats(self) -> int:
        """In a bar."""
        return self.count // 3 if self.compound else self.count

    @property
    def quarters(self) -> float:
        """In a beat."""
        return 4 / self.unit * (3 if self.compound else 1)


@dataclass(frozen=True, eq=False)
class Rhythm:
    """Beat 0 is the first downbeat, at or before the first note.

    Attributes:
        onsets: ``[notes]``, in twelfths of a beat.
        beats: The seconds of beat 0, 1, 2 and so on, past the last note.
        meter: As given or found.
        tempo: Beats a minute, as given or else their median.
        fermatas: The onsets of the chords that are held for longer than they are written.
    """

    onsets: np.ndarray
    beats: np.ndarray
    meter: Meter
    tempo: float
    fermatas: frozenset[int] = frozenset()

    def beat_at(self, seconds: np.ndarray) -> np.ndarray:
        return np.interp(seconds, self.beats, np.arange(len(self.beats)))


def check_rhythm(tempo: float | None, meter: str | None) -> Meter | None:
    if tempo is not None:
        check_number("tempo", tempo, 20, 400)
    return None if meter is None else Meter.parse(meter)


def rhythm_of(notes: Notes, tempo: float | None = None, meter: str | None = None) -> Rhythm:
    """``tempo`` is in beats a minute, and ``meter`` such as ``3/4``. By default both are found."""
    given = check_rhythm(tempo, meter)
    onset, offset = notes.onset.numpy(force=True), notes.offset.numpy(force=True)
    chord, time = chords_of(onset, offset, notes.part.numpy())
    length = np.minimum(offset - onset, 2)
    end = offset.max(initial=0)
    if len(time) < FEWEST_CHORDS:
        seconds = 60 / (tempo or DEFAULT_TEMPO)
        place = 3 * np.rint(4 * time.clip(0) / seconds).astype(int)
        beats = np.arange(0, end + 2 * seconds, seconds)
        return Rhythm(place[chord], beats, given or Meter(4, 4), 60 / seconds)
    accent = np.bincount(chord, length)
    plays = np.zeros((len(time), len(notes.parts)), bool)
    plays[chord, notes.part.numpy()] = True
    melodic = np.asarray((plays[1:] & plays[:-1]).any(1))
    weight = np.sqrt(accent / np.median(accent)).clip(0.5, 2)
    grids = [(COMPOUND, 0)] if given and given.compound else [(BINARY, 0), (SIMPLE, ANY_TRIPLETS)]
    parses = [(_parsed(time, weight, melodic, grid, tempo), extra) for grid, extra in grids]
    (place, period, _), _ = min(parses, key=lambda parse: parse[0].cost + parse[1])
    held = _held(place, np.bincount(chord), np.diff(time) / period[1:])
    place, fermatas = _with_fermatas(place, held, given)
    found, upbeat = _bars(place, accent, given)
    place = place + TWELFTHS * upbeat
    beats = _beat_times(place / TWELFTHS, time, period, end)
    tempo = tempo or 60 / float(np.median(np.diff(beats)))
    return Rhythm(place[chord], beats, found, tempo, frozenset(place[fermatas].tolist()))


class _Parse(NamedTuple):
    """Each chord's place from the first one's beat, the seconds a beat there, and the nats."""

    place: np.ndarray
    period: np.ndarray
    cost: float


def _parsed(
    time: np.ndarray,
    accent: np.ndarray,
    melodic: np.ndarray,
    places: dict[int, float],
    tempo: float | None,
) -> _Parse:
    """The likeliest path.

    ``melodic`` marks the steps from chord to chord that some player takes.
    """
    reach = int(np.log(TEMPO_RANGE) / np.log(TEMPO_STEP))
    ratio = np.arange(-reach, reach + 1) * np.log(TEMPO_STEP)
    period = 60 / (tempo or USUAL_TEMPO) * np.exp(ratio)
    pull = (GIVEN_TEMPO_PULL if tempo else TEMPO_PULL) * ratio[:, None] ** 2
    change = (ratio[:, None] - ratio) ** 2 / (2 * TEMPO_WANDER**2)
    place = np.array(list(places))
    rarity = np.array(list(places.values()))
    cost = pull + 2 * rarity
    trail = []
    for gap, weight, taken in zip(np.diff(time), accent[1:], melodic, strict=True):
        moved = cost[:, None] + change[..., None] / max(gap, 0.1)  # [before, now, place]
        step, of_step = _steps(gap, period, place, rarity * weight, taken)
        total = moved.min(0)[..., None] + of_step  # [period, from, to]
        source = total.argmin(1)
        earlier = np.take_along_axis(moved.argmin(0), source, 1)
        trail.append((earlier, source, np.take_along_axis(step, source[:, None], 1)[:, 0]))
        cost = total.min(1) + pull * min(gap, 1)
    state: tuple = np.unravel_index(cost.argmin(), cost.shape)
    steps = []
    periods = [period[state[0]]]
    for earlier, source, step in reversed(trail):
        steps.append(step[state])
        state = earlier[state], source[state]
        periods.append(period[state[0]])
    return _Parse(np.cumsum([place[state[1]], *steps[::-1]]), np.array(periods[::-1]), cost.min())


def _steps(
    gap: float, period: np.ndarray, place: np.ndarray, rarity: np.ndarray, melodic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """``[periods, from, to]``: the twelfths that a gap in seconds likeliest is, and their cost."""
    period = period[:, None, None]
    within = place - place[:, None]
    most = np.ceil(gap / period - within / TWELFTHS)
    crossed = np.maximum(most - np.arange(3)[:, None, None, None], within < 0)
    step = within + TWELFTHS * crossed
    expected = step / TWELFTHS * period
    variance = SPREAD**2 + (RUBATO * expected) ** 2
    misfit = (gap - expected) ** 2 / variance
    late = 1.5 * np.log1p(misfit / 2)  # a breath or a fermata may be of any length
    timing = np.where(gap > expected, late, 4 * np.log1p(misfit / 7)) + np.log(variance) / 2
    triplet = np.isin(place, (4, 8)) & (3 in place)
    mixed = (crossed == 0) & (triplet != triplet[:, None]) & (place[:, None] > 0)
    syncopated = (crossed > 0) & (place[:, None] > 0) & ((place > 0) | (crossed > 1))
    goes_on = melodic & (crossed == 0) & triplet & triplet[:, None]
    prior = np.where(goes_on, GOES_ON, rarity) + MIXED * mixed + SYNCOPATED * syncopated
    prior = prior + LONG_STEP * np.log2(np.maximum(crossed, 1))
    cost = timing + np.where(step > 0, prior, SWALLOWED * melodic)
    return np.take_along_axis(step, cost.argmin(0)[None], 0)[0].astype(int), cost.min(0)


def _held(place: np.ndarray, size: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """The full chords on a beat after which nothing happens for about two beats or more."""
    full = (size[:-1] >= np.median(size)) & (place[:-1] % TWELFTHS == 0)
    return np.flatnonzero(full & (beats > 1.6) & (np.diff(place) > TWELFTHS))


def _with_fermatas(
    place: np.ndarray, held: np.ndarray, given: Meter | None
) -> tuple[np.ndarray, np.ndarray]:
    """Timing cannot tell a fermata from a long note, but phrases end whole bars apart, and short
    bars come in pairs. If that holds of most phrases only when the held chords lose a beat or two,
    each of them gets a fermata and the length that completes its phrase."""
    counts = [given.beats] if given else [4, 3]
    periods = [TWELFTHS * count * (1 if count > 3 else 2) for count in counts]
    steps = np.diff(place)
    phrases = np.diff(place[held])
    spare = np.rint(steps[held] / TWELFTHS).astype(int) - 1
    cuts = TWELFTHS * np.minimum(np.arange(3)[:, None], spare)
    whole = np.array([(phrases - cuts[:, :-1]) % period == 0 for period in periods])
    votes = whole.sum(2)  # [periods, cuts]
    meter, usual = np.unravel_index(votes.argmax(), votes.shape)
    if votes.max() <= max(votes[:, 0].max(), len(phrases) / 2, 1):
        return place, held[:0]
    fits = whole[meter]
    own = np.where(fits[usual] | ~fits.any(0), usual, fits.argmax(0))
    steps[held] -= cuts[[*own, usual], np.arange(len(held))]
    return np.cumsum([place[0], *steps]), held


def _bars(place: np.ndarray, accent: np.ndarray, given: Meter | None) -> tuple[Meter, int]:
    """The meter whose downbeats have the most long notes, and the beats before the first one."""
    on_beat = place % TWELFTHS == 0
    strength = np.bincount(place[on_beat] // TWELFTHS, accent[on_beat], place[-1] // TWELFTHS + 1)
    strength = (strength - strength.mean()) / (strength.std() + 0.1 * strength.mean() + 1e-9)

    def merit(choice: tuple[Meter, int]) -> float:
        meter, upbeat = choice
        beat = (np.arange(len(strength)) + upbeat) % meter.beats
        weight = (beat == 0) + 0.5 * ((beat == 2) & (meter.beats == 4))
        return (
            float(strength @ weight / np.sqrt(weight @ weight + 1))
            + (meter.beats == 4)
            + 0.5 * (not upbeat)
        )

    meters = [given] if given else [Meter(4, 4), Meter(3, 4)]
    return max(((meter, upbeat) for meter in meters for upbeat in range(meter.beats)), key=merit)


def _beat_times(beat: np.ndarray, time: np.ndarray, period: np.ndarray, end: float) -> np.ndarray:
    """Between the chords by interpolation, and beyond them at the tempo of the nearest."""
    beat, group = np.unique(beat, return_inverse=True)
    time = np.bincount(group, time) / np.bincount(group)
    if (
        len(beat) > 1
        and np.abs((line := np.polyval(np.polyfit(beat, time, 1), beat)) - time).max() < STEADY
    ):
        time = line
        period = np.diff(line) / np.diff(beat)
    whole = np.arange(int(beat[-1] + max(end - time[-1], 0) / period[-1]) + 3)
    beyond = whole - whole.clip(beat[0], beat[-1])
    return np.interp(whole, beat, time) + beyond * np.where(beyond < 0, period[0], period[-1])
