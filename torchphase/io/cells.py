"""Numbers and pitches as people type them."""

import math
import re

from torchphase.errors import InputError

NUMBER = re.compile(r"[+−-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
NOTE_NAME = re.compile(r"([A-Ga-g])\s?([#♯b♭x𝄪𝄫♮]{0,2})\s?(-1|\d)", re.ASCII)
HERTZ = re.compile(r"(?<=\d)\s*hz\b", re.IGNORECASE)
_STEPS = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
_ACCIDENTALS = {"#": 1, "♯": 1, "b": -1, "♭": -1, "x": 2, "𝄪": 2, "𝄫": -2, "♮": 0}

Line = tuple[int, list[str]]
"""A row's number and its cells."""


def read_number(cell: str, meaning: str) -> float:
    if not NUMBER.fullmatch(cell):
        raise InputError(
            f"the {meaning} {cell[:40]!r} is not a plain number" if cell else f"has no {meaning}"
        )
    return float(cell.replace("−", "-").replace(",", "."))


def read_pitch(cell: str) -> float:
    """A MIDI number from one, from a name such as ``C#4``, or from ``277 Hz``."""
    if name := NOTE_NAME.fullmatch(cell.replace("\ufe0f", "").replace("−", "-")):
        shift = sum(_ACCIDENTALS[sign] for sign in name[2])
        return 12 * (int(name[3]) + 1) + _STEPS[name[1].lower()] + shift
    if HERTZ.search(cell):
        return read_frequency(cell)
    if cell and not NUMBER.fullmatch(cell):
        raise InputError(f"the pitch {cell[:40]!r} is neither a MIDI number nor a name like C#4")
    return read_number(cell, "pitch")


def read_frequency(cell: str) -> float:
    """A MIDI number from Hz."""
    if not 0 <= (pitch := pitch_of(read_number(HERTZ.sub("", cell), "frequency"))) <= 127:
        raise InputError(f"the frequency {cell[:40]!r} is not within MIDI's 8.2 to 12543 Hz")
    return pitch


def pitch_of(frequency: float) -> float:
    return 69 + 12 * math.log2(max(frequency, 1) / 440)
