"""What the columns of a table without a header mean, where only one reading fits."""

import math
import re
from collections.abc import Sequence
from itertools import dropwhile
from statistics import fmean, median

from torchphase.errors import InputError, blaming
from torchphase.io.cells import HERTZ, NOTE_NAME, NUMBER, Line, pitch_of, read_number

LOWEST_KEY, HIGHEST_KEY = 21, 108
"""The piano's range. A smaller number in a label is a count, as in ``violin 2``."""

LOWEST_HZ = 27
HIGHEST_HZ = 12544
LONGEST_USUAL_NOTE = 20.0
"""Seconds. A reading in which most notes are longer does not fit."""

MOST_CHANNELS = 16
ADVICE = "add a header row, such as onset,offset,pitch or onset,frequency,duration"


def is_note_row(cells: list[str]) -> bool:
    kinds = [bool(NUMBER.fullmatch(cell)) for cell in cells[:3]]
    return len(kinds) == 3 and sum(kinds) >= 2 and all(map(_is_number_or_pitch, cells[:3]))


def inferred_header(body: list[Line]) -> list[str]:
    """Names for the first three columns, and for a fourth that tells parts apart."""
    for number, cells in body:
        if not is_note_row(cells):
            raise InputError(f"row {number}: is not two times and a pitch, as the first rows are")
    columns = [[cells[index] for _, cells in body] for index in range(3)]
    readings = []
    for place in (2, 1, 0):
        first, second = columns[:place] + columns[place + 1 :]
        if _may_be_pitches(columns[place]) and (end := _second_time(first, second)):
            readings.append((place, end))
    if len(readings) != 1:
        fit = "several readings fit" if readings else "no reading fits"
        raise InputError(f"has no header row, and {fit} its columns; {ADVICE}")
    ((place, end),) = readings
    header = ["onset", end]
    header.insert(place, unit_of(columns[place]))
    fourth = {cells[3] if len(cells) > 3 else "" for _, cells in body}
    names = all(cell and not _is_number_or_pitch(cell) for cell in fourth)
    counts = all(
        cell.isdecimal() and len(cell) < 3 and int(cell) <= MOST_CHANNELS for cell in fourth
    )
    labels = place == 1  # Sonic Visualiser and Tony go on with a level and a label
    return header + ["part"] * (not labels and (names or (counts and len(fourth) > 1)))


def unit_of(cells: Sequence[str]) -> str:
    """``pitch`` or ``frequency``: by the range, or else by which puts the numbers on semitones."""
    values = [read_number(cell, "pitch") for cell in cells if NUMBER.fullmatch(cell)]
    if not values or min(values) < LOWEST_HZ:
        return "pitch"
    if max(values) > 127:
        return "frequency"
    as_midi = _on_semitones(values)
    as_hertz = _on_semitones([pitch_of(v) for v in values])
    if max(values) > HIGHEST_KEY:
        return "pitch" if as_midi and not as_hertz and median(values) < 96 else "frequency"
    if as_midi or as_hertz:
        return "pitch" if as_midi else "frequency"
    raise InputError(f"{values[0]:g} and the other pitches may be MIDI numbers or Hz; {ADVICE}")


def audacity_labels(text: str) -> list[Line]:
    """Start, end and a label of a pitch and perhaps a part, as four cells; or nothing."""
    lines = ((number, line.split("\t")) for number, line in enumerate(text.split("\n"), 1))
    stripped = ((number, [cell.strip().strip('"') for cell in cells]) for number, cells in lines)
    rows = [row for row in stripped if any(row[1]) and row[1][0] != "\\"]  # spectral bounds
    rows = list(dropwhile(lambda row: not any(map(NUMBER.fullmatch, row[1])), rows))  # titles
    shaped = [cells for _, cells in rows[:2] if _has_label(cells)]
    if rows and shaped[:1] != [rows[0][1]]:  # a slip in the first row, if the second is a label
        shaped = [cells for cells in shaped if not is_note_row(cells)]
    if not shaped or all(is_note_row(cells) for _, cells in rows):
        return []
    for number, cells in rows:
        with blaming(f"row {number}"):
            cells[2:] = _split_label(" ".join(cells[2:]))
    return rows


def _has_label(cells: list[str]) -> bool:
    return any(cells[2:3]) and not any(cells[3:]) and all(map(NUMBER.fullmatch, cells[:2]))


def _is_number_or_pitch(cell: str) -> bool:
    return bool(NUMBER.fullmatch(HERTZ.sub("", cell)) or NOTE_NAME.fullmatch(cell))


def _may_be_pitches(cells: list[str]) -> bool:
    values = (read_number(cell, "pitch") for cell in cells if NUMBER.fullmatch(cell))
    return all(LOWEST_KEY <= value <= HIGHEST_HZ for value in values)


def _second_time(first: list[str], second: list[str]) -> str | None:
    """``offset`` or ``duration``, if the two columns are onsets and one of these."""
    if not all(map(NUMBER.fullmatch, first + second)):
        return None
    onsets, others = ([read_number(cell, "time") for cell in cells] for cells in (first, second))
    gaps = [other - onset for onset, other in zip(onsets, others, strict=True)]
    if not all(map(math.isfinite, gaps)):
        return None
    follows = len(gaps) > 3 and sum(gap > 0 for gap in gaps) > 0.75 * len(gaps)  # but for a slip
    if min(gaps) > 0 or (follows and median(others) > 2 * median(gaps)):
        return "offset" if median(gaps) <= LONGEST_USUAL_NOTE else None
    return "duration" if min(others) > 0 and median(others) <= LONGEST_USUAL_NOTE else None


def _on_semitones(pitches: list[float]) -> bool:
    """Random pitches lie a quarter of a semitone off, on average."""
    return fmean(abs(p - round(p)) for p in pitches) < (0.13 if len(set(pitches)) >= 12 else 0.01)


def _split_label(label: str) -> tuple[str, str]:
    """The pitch, which is the first or the last word, and the part."""
    words = re.sub(r'[:;"]|,(?!\d)', " ", HERTZ.sub("Hz", label)).split()
    for is_pitch in (NOTE_NAME.fullmatch, HERTZ.search, _is_key_number):
        ends = [end for end in {0, len(words) - 1} if words and is_pitch(words[end])]
        if len(ends) == 1:
            return words.pop(ends[0]), " ".join(words)
    raise InputError(f"the label {label[:40]!r} does not start or end with one pitch, such as C#4")


def _is_key_number(word: str) -> bool:
    return bool(NUMBER.fullmatch(word)) and read_number(word, "pitch") >= LOWEST_KEY
