"""What is played, and by whom: generated ensembles, and excerpts of scores."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator

from torchphase.data.performance import Written
from torchphase.score import Notes
from torchphase.score.instruments import INSTRUMENTS, Instrument

Item = TypeVar("Item")

SYNTHESISER = Instrument("synthesiser", 21, 108, (), "synthesiser")
SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 11))
RHYTHMS = ((1, 1, 1, 2, 0.5), (0.5, 0.5, 1, 0.25), (0.25, 0.25, 0.25, 0.5), (2, 2, 4, 1))
"""Lengths in beats: a hymn's, a tune's, a run's and an accompaniment's."""

SHORTEST = 0.045
MOST_PARTS = 6

DOUBLE_STOPS = 0.6
"""The chance that a bowed soloist plays two lines. In an ensemble it is far less."""

LINES = (
    *("violin", "violin", "violin", "viola", "cello", "cello", "double_bass", "flute", "flute"),
    *("oboe", "clarinet", "clarinet", "bassoon", "bassoon", "saxophone", "saxophone", "trumpet"),
    *("horn", "horn", "trombone", "tuba"),
)
SINGERS = ("soprano", "alto", "tenor", "bass")
STRINGS = ("violin", "violin", "viola", "cello")
CHORDS = (*["piano"] * 14, *["guitar"] * 6, "harp", "organ", "harpsichord", "vibraphone")
"""Each as often as it is to be drawn."""


class Part(NamedTuple):
    instrument: Instrument
    notes: list[Written]


def pick(items: Sequence[Item], chance: Generator) -> Item:
    return items[int(chance.integers(len(items)))]


def compose(seconds: float, chance: Generator) -> list[Part]:
    """Lines and chords over one progression, so that their partials collide as in real music."""
    beat = chance.uniform(0.3, 1.0)
    key = chance.integers(12)
    scale = pick(SCALES, chance)
    tones = (key + np.array(scale)) % 12
    degrees = [
        chance.integers(7) + np.array([0, 2, 4, 6])[: pick((3, 3, 4), chance)] for _ in range(64)
    ]
    harmony = np.repeat(
        [np.isin(np.arange(128) % 12, tones[d % 7]) for d in degrees], pick((1, 2, 4), chance), 0
    )
    in_scale = np.isin(np.arange(128) % 12, tones)
    parts: list[Part] = []
    together = chance.random() < 0.4
    shared = _rhythm(seconds / beat, RHYTHMS[0], chance)
    for instrument in (ensemble := _ensemble(chance)):
        notes = []
        if parts and not instrument.chords and chance.random() < 0.08:  # in unison or in octaves
            notes = _within(instrument, pick(parts, chance).notes, pick((0, 0, 12, -12), chance))
        lines = 1 + (
            instrument.family == "bowed" and chance.random() < DOUBLE_STOPS / len(ensemble) ** 2
        )
        for _ in range(0 if notes else pick((1, 2, 2, 3), chance) if instrument.chords else lines):
            values = RHYTHMS[chance.choice(4, p=[0.4, 0.3, 0.12, 0.18])]
            rhythm = (
                shared
                if together and chance.random() < 0.8
                else _rhythm(seconds / beat, values, chance)
            )
            line = _line(instrument, rhythm, harmony, in_scale, chance)
            notes += [(beat * onset, beat * offset, pitch) for onset, offset, pitch in line]
        parts.append(Part(instrument, notes))
    return parts


def _ensemble(chance: Generator) -> list[Instrument]:
    count = chance.choice([1, 2, 3, 4, 5], p=[0.15, 0.22, 0.24, 0.35, 0.04])
    kind = chance.choice(8, p=[0.15, 0.08, 0.25, 0.27, 0.08, 0.04, 0.06, 0.07])
    if kind == 7:
        return [SYNTHESISER] * pick((1, 1, 1, 2, 3), chance)
    lines = [pick((*LINES, "voice", "voice"), chance) for _ in range(count)]
    names = (
        list(chance.permutation(SINGERS)[:count]),
        list(chance.permutation(STRINGS)[:count]),
        [pick(LINES, chance) for _ in range(count)],
        [pick(CHORDS, chance), *lines[: chance.integers(3)]],
        ["guitar", "guitar"],
        [pick(("piano", "guitar"), chance), pick(("bass_guitar", "double_bass"), chance), lines[0]],
        [pick(SINGERS, chance)],
    )[kind]
    return [INSTRUMENTS[name] for name in names]


def _rhythm(beats: float, values: Sequence[float], chance: Generator) -> list[float]:
    """The times at which notes change."""
    times = [0.0]
    while times[-1] < beats:
        times.append(times[-1] + pick(values, chance))
    return times


def _line(
    instrument: Instrument,
    rhythm: list[float],
    harmony: np.ndarray,
    scale: np.ndarray,
    chance: Generator,
) -> list[Written]:
    """In beats. ``harmony[beat, pitch]`` and ``scale[pitch]`` say which pitches belong."""
    low, high = instrument.low, instrument.high
    place = (
        chance.random()
        if instrument is SYNTHESISER or chance.random() < 0.1
        else chance.beta(3, 3.5)
    )
    pitch = previous = low + (high - low) * place
    sizes = (
        (1, 1, 2, 3, 4) if instrument.chords else (1,) * 15 + (1 + (instrument.family == "bowed"),)
    )
    size = pick(sizes, chance)
    rests = pick((0.02, 0.1, 0.3), chance)
    leap = pick((1.5, 2.5, 4), chance)
    repeats = pick((0.03, 0.1, 0.5), chance)
    trills = chance.random() < 0.06
    notes = []
    for onset, offset in itertools.pairwise(rhythm):
        chordal = onset % 1 == 0 or (instrument.chords and chance.random() < 0.7)
        allowed = harmony[int(onset) % len(harmony)] if chordal else scale
        options = low + np.flatnonzero(
            allowed[low : high + 1] | (chance.random(high + 1 - low) < 0.04)
        )
        goal = pitch if chance.random() < repeats else pitch + chance.laplace(0, leap)
        if trills and previous != pitch:
            options = np.arange(low, high + 1)
            goal = previous
        at = int(np.abs(options - goal).argmin())
        previous = pitch
        pitch = options[at]
        if chance.random() > rests:
            above = at + np.cumsum([0, *chance.integers(1, 3, size - 1)])
            notes += [(onset, offset, float(p)) for p in options[above[above < len(options)]]]
    return notes


def _within(instrument: Instrument, notes: list[Written], shift: float) -> list[Written]:
    """Transposed, if the instrument can play them so."""
    moved = [(onset, offset, pitch + shift) for onset, offset, pitch in notes]
    return moved if all(instrument.low <= note[2] <= instrument.high for note in moved) else []


def excerpt(score: Notes, seconds: float, chance: Generator, *, varied: bool = True) -> list[Part]:
    """A passage on instruments that suit its parts; if ``varied``, in another key and tempo."""
    pace = float(np.exp(chance.uniform(np.log(0.45), np.log(1.3)))) if varied else 1.0
    start = float(score.onset[int(chance.integers(len(score)))]) - 0.5
    start = max(-0.5, min(start, float(score.offset.max()) - seconds * pace))
    passage = score.excerpt(start, start + seconds * pace)
    shift = int(chance.integers(-4, 5)) * varied
    playing = chance.permutation(passage.part.unique().numpy())[:MOST_PARTS]
    if len(playing) > 1 and chance.random() < 0.2:
        playing = playing[: chance.integers(1, len(playing))]
    pool = pick((STRINGS, STRINGS, LINES, LINES, LINES, SINGERS), chance)
    parts = []
    for part in playing:
        own = passage[passage.part == part]
        notes = [(max(on, 0) / pace, off / pace, pitch + shift) for on, off, pitch, _ in own]
        whole = score[score.part == part]
        overlaps = whole.offset.cummax(0).values[:-1] > whole.onset[1:] + SHORTEST
        chordal = 2 * int(overlaps.sum()) > len(whole) * 0.6
        choices = CHORDS if chordal else (*pool, *SINGERS) if len(score.parts) < 4 else pool
        parts.append(Part(_cast(notes, choices, chance), notes))
    return parts


def _cast(notes: list[Written], choices: Sequence[str], chance: Generator) -> Instrument:
    """One of the choices whose range holds the notes, or else another that comes nearest."""
    low, high = min(note[2] for note in notes), max(note[2] for note in notes)

    def unsuited(name: str) -> float:
        one = INSTRUMENTS[name]
        outside = max(0, one.low - low) + max(0, high - one.high)
        return outside + 3 * (name not in choices) + chance.random()

    return INSTRUMENTS[min((*choices, *STRINGS, "piano"), key=unsuited)]


def articulated(part: Part, looseness: float, chance: Generator) -> list[Written]:
    """The notes as one player times them: detached or joined, strummed, and under the pedal."""
    instrument = part.instrument
    notes = sorted(part.notes)
    struck = instrument.family == "struck"
    held = pick((1.0, 1.0, 1.0, 1.0, 0.9, 0.75, 0.5), chance)
    pedal = chance.uniform(0.5, 2) if struck and instrument.chords and chance.random() < 0.35 else 0
    strum = chance.uniform(-0.01, 0.025) if instrument.timbre in ("guitar", "harp") else 0
    times = {time: time + chance.normal(0, looseness) for note in notes for time in note[:2]}
    timed = []
    for _, chord in itertools.groupby(notes, lambda note: note[0]):
        for rank, (onset, offset, pitch) in enumerate(chord):
            start = times[onset] + rank * strum + struck * chance.normal(0, 0.005)
            end = start + (times[offset] - start) * held * (
                chance.uniform(0.7, 1.15) if struck else 1
            )
            end = max(end, pedal * np.ceil(offset / pedal)) if pedal else end
            timed.append((start, max(end, start + SHORTEST), pitch))
    playable: list[Written] = []
    following: dict[float, float] = {}
    for onset, offset, pitch in sorted(
        timed, reverse=True
    ):  # a note ends before it is played again
        gap = 0 if struck or instrument is SYNTHESISER else chance.uniform(0.005, 0.06)
        offset = min(offset, following.get(pitch, np.inf) - gap)
        if offset - onset > SHORTEST - 1e-6:
            playable.append((onset, offset, pitch))
            following[pitch] = onset
    return playable[::-1]
