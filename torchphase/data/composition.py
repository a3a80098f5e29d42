"""Generated ensembles: lines and chords over one progression, so that their partials collide."""

import random
from typing import NamedTuple

from torchphase.score.notes import Row


class Instrument(NamedTuple):
    """A General MIDI program, its range, and whether it is struck or plucked."""

    program: int
    low: int
    high: int
    struck: bool = False


INSTRUMENTS = {
    "piano": Instrument(0, 28, 96, True),
    "bright piano": Instrument(1, 28, 96, True),
    "electric piano": Instrument(4, 36, 88, True),
    "harpsichord": Instrument(6, 36, 86, True),
    "nylon guitar": Instrument(24, 40, 80, True),
    "steel guitar": Instrument(25, 40, 80, True),
    "jazz guitar": Instrument(26, 40, 80, True),
    "plucked bass": Instrument(32, 28, 55, True),
    "harp": Instrument(46, 36, 88, True),
    "organ": Instrument(19, 36, 84),
    "accordion": Instrument(21, 48, 84),
    "violin": Instrument(40, 55, 93),
    "viola": Instrument(41, 48, 79),
    "cello": Instrument(42, 36, 72),
    "double bass": Instrument(43, 28, 55),
    "strings": Instrument(48, 40, 86),
    "choir": Instrument(52, 41, 79),
    "voice": Instrument(53, 41, 79),
    "trumpet": Instrument(56, 55, 82),
    "trombone": Instrument(57, 40, 70),
    "tuba": Instrument(58, 30, 55),
    "horn": Instrument(60, 41, 76),
    "soprano saxophone": Instrument(64, 56, 86),
    "alto saxophone": Instrument(65, 49, 80),
    "tenor saxophone": Instrument(66, 44, 75),
    "oboe": Instrument(68, 58, 88),
    "cor anglais": Instrument(69, 52, 79),
    "bassoon": Instrument(70, 34, 70),
    "clarinet": Instrument(71, 50, 88),
    "flute": Instrument(73, 60, 93),
    "recorder": Instrument(74, 60, 90),
}
SCALE = (0, 2, 4, 5, 7, 9, 11)
RHYTHMS = ((1, 1, 2, 2, 4), (0.5, 1, 1, 1, 2), (0.5, 0.5, 1), (0.25, 0.25, 0.5, 1))
"""Lengths in beats, from a hymn's to a run's."""

ENSEMBLES = ("sustained", "sustained", "with piano", "with piano", "guitars", "any")


def compose(seconds: float, chance: random.Random) -> list[Row]:
    """Two to four parts, each named after its instrument."""
    beat, key = chance.uniform(0.3, 0.8), chance.randrange(12)
    harmony = chance.choice((1, 2, 4))
    roots = [chance.randrange(7) for _ in range(int(seconds / beat) + 1)]
    shared, rows = chance.choice(RHYTHMS), []
    for name in _ensemble(chance):
        _, low, high, struck = INSTRUMENTS[name]
        rhythm = shared if chance.random() < 0.5 else chance.choice(RHYTHMS)
        voices = chance.choice((1, 2, 3, 4, 5)) if struck else chance.choice((1,) * 7 + (2,))
        legato, pedal = chance.uniform(0.75, 1.1), struck and chance.random() < 0.4
        last, beats = chance.randint(low, high), 0.0
        while beats * beat < seconds:
            length, root = chance.choice(rhythm), roots[int(beats / harmony)]
            degrees = (root, root + 2, root + 4) if chance.random() < 0.8 else range(7)
            tones = {(key + SCALE[degree % 7]) % 12 for degree in degrees}
            pool = [pitch for pitch in range(low, high + 1) if pitch % 12 in tones]
            last = min(pool, key=lambda pitch: abs(pitch - last) + 10 * chance.random())
            near = [pitch for pitch in pool if -30 < pitch - last < 13]
            chord = {last, *chance.choices(near, k=chance.randrange(voices))}
            start = beats * beat + chance.uniform(0, 0.04)
            end = start + length * beat * (chance.uniform(1, 2.5) if pedal else min(legato, 0.99))
            if chance.random() < 0.92:
                rows += [
                    (start + chance.uniform(0, 0.015), end, float(p), name) for p in sorted(chord)
                ]
            beats += length
    return rows


def cast(low: float, high: float, chords: bool, taken: list[str], chance: random.Random) -> str:
    """An instrument that suits a written part, and plays no other if that can be."""

    def unsuited(name: str) -> float:
        one = INSTRUMENTS[name]
        outside = max(0, one.low - low) + max(0, high - one.high)
        return outside + 6 * (chords and not one.struck) + 100 * (name in taken) + chance.random()

    return min(INSTRUMENTS, key=unsuited)


def _ensemble(chance: random.Random) -> list[str]:
    kind, count = chance.choice(ENSEMBLES), chance.randint(2, 4)
    sustained = [name for name, instrument in INSTRUMENTS.items() if not instrument.struck]
    if kind == "with piano":
        return [
            chance.choice(("piano", "bright piano")),
            *chance.sample(sustained, min(count - 1, 2)),
        ]
    if kind == "guitars":
        return chance.sample([name for name in INSTRUMENTS if "guitar" in name], 2)
    return chance.sample(sustained if kind == "sustained" else list(INSTRUMENTS), count)
