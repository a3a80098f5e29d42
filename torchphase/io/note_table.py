"""Tables of notes as people type them and as spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice

from torchphase.errors import InputError, blaming
from torchphase.io.tables import from_text
from torchphase.io.text import decode_text
from torchphase.score.notes import DEFAULT_PART, MAX_NOTES, Notes, Row, note_fault

HEADERS = {
    "onset": ("onset", "start", "begin"),
    "offset": ("offset", "end", "stop"),
    "duration": ("duration", "length", "dur"),
    "pitch": ("pitch", "midi", "midipitch", "midinote", "note", "notename", "notenumber"),
    "frequency": ("frequency", "freq", "f0", "hz"),
    "part": ("part", "instrument", "voice", "track"),
}
"""Where a table has several names for one column, the earliest here is taken."""

DELIMITERS = ",;\t|"
HEADER_SEARCH_ROWS = 50
_UNITS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "milliseconds": 1e-3}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_NAME = re.compile(r"([A-Ga-g])\s?([#♯b♭x𝄪𝄫♮]{0,2})\s?(-1|\d)", re.ASCII)
_STEPS = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
_ACCIDENTALS = {"#": 1, "♯": 1, "b": -1, "♭": -1, "x": 2, "𝄪": 2, "𝄫": -2, "♮": 0}

Columns = dict[str, tuple[int, float]]
"""For each meaning, the column's index and its unit in seconds."""


def parse_table(data: bytes) -> Notes:
    """Errors name the row as an editor counts it."""
    text = decode_text(data)
    if "\0" in text.rstrip("\0"):
        raise InputError("is neither a table of notes nor a MIDI file")
    text = text.rstrip("\0\x1a")
    for delimiter in DELIMITERS:
        rows = _rows(text, delimiter)
        for number, cells in islice(rows, HEADER_SEARCH_ROWS):
            with blaming(f"row {number}"):
                columns = _header(cells)
            if columns:
                return _read_body(rows, columns, cells)
    return _read_labels(text)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: {error}") from error


def _header(cells: list[str]) -> Columns | None:
    labels = [_label(cell) for cell in cells]
    names, columns = [name for name, _ in labels], {}
    for meaning, spellings in HEADERS.items():
        if name := next((name for name in spellings if name in names), None):
            index = names.index(name)
            in_hertz = meaning == "pitch" and labels[index][1] == "hz"
            columns["frequency" if in_hertz else meaning] = index, _UNITS.get(labels[index][1], 1.0)
    if "onset" not in columns or len(columns) < 2:
        return None
    for needed in (("offset", "duration"), ("pitch", "frequency")):
        if not columns.keys() & set(needed):
            raise InputError(f"the header has no {needed[0]} or {needed[1]} column")
    for index, _ in columns.values():
        if names.count(names[index]) > 1 and labels.count(labels[index]) > 1:
            raise InputError(f"the header has two columns named {cells[index]!r}")
    return columns


def _label(cell: str) -> tuple[str, str]:
    """A header's name and unit: ``Start time (ms)`` is ``start`` in ``ms``."""
    words = re.findall(r"[a-z0-9]+", cell.casefold())
    unit = words.pop() if len(words) > 1 and words[-1] in (*_UNITS, "hz", "midi") else ""
    return "".join(words).removesuffix("time"), unit


def _read_body(rows: Iterator[tuple[int, list[str]]], columns: Columns, header: list[str]) -> Notes:
    notes: list[Row] = []
    for number, cells in rows:
        if (cells[0].startswith("#") and columns.get("part", (1,))[0] != 0) or cells == header:
            continue
        with blaming(f"row {number}"):
            if any(cells[len(header) :]):
                raise InputError(
                    f"has {len(cells)} cells under a header of {len(header)}; "
                    "put quotes round a name or a number that holds a comma"
                )
            if any("\n" in cells[i] for i, _ in columns.values() if i < len(cells)):
                raise InputError("a quote that was opened above is not closed")
            notes.append(_note(cells + [""] * (len(header) - len(cells)), columns))
        if len(notes) > MAX_NOTES:
            raise InputError(f"has more than the limit of {MAX_NOTES} notes")
    return Notes.from_rows(notes)


def _note(cells: list[str], columns: Columns) -> Row:
    def cell(meaning: str) -> str:
        return cells[columns[meaning][0]] if meaning in columns else ""

    def seconds(meaning: str) -> float:
        return _number(cell(meaning), meaning) * columns[meaning][1]

    onset = seconds("onset")
    has_offset = cell("offset") or "duration" not in columns
    offset = seconds("offset") if has_offset else onset + seconds("duration")
    if cell("pitch") or "frequency" not in columns:
        pitch = _pitch(cell("pitch"))
    elif (frequency := _number(cell("frequency").lower().removesuffix("hz"), "frequency")) > 0:
        pitch = 69 + 12 * math.log2(frequency / 440)
    else:
        raise InputError(f"the frequency {cell('frequency')} is not above 0 Hz")
    if fault := note_fault(onset, offset, pitch):
        raise InputError(fault + ("; name a column of Hz 'frequency'" if pitch > 127 else ""))
    part = " ".join(unicodedata.normalize("NFC", from_text(cell("part"))).split())
    return onset, offset, pitch, part or DEFAULT_PART


def _number(cell: str, meaning: str) -> float:
    text = cell.strip().replace("−", "-")
    if not _NUMBER.fullmatch(text):
        raise InputError(
            f"the {meaning} {cell[:40]!r} is not a number" if cell else f"has no {meaning}"
        )
    return float(text.replace(",", "."))


def _pitch(cell: str) -> float:
    if name := _NAME.fullmatch(cell.replace("\ufe0f", "")):
        shift = sum(_ACCIDENTALS[sign] for sign in name[2])
        return 12 * (int(name[3]) + 1) + _STEPS[name[1].lower()] + shift
    if cell and not _NUMBER.fullmatch(cell):
        raise InputError(f"the pitch {cell[:40]!r} is neither a MIDI number nor a name like C#4")
    return _number(cell, "pitch")


def _read_labels(text: str) -> Notes:
    """Audacity's export: start, end and a label of a pitch and perhaps a part, with no header."""
    rows = [(number, cells) for number, cells in _rows(text, "\t") if cells[0] != "\\"]
    if not rows or len(rows[0][1]) != 3 or not all(map(_NUMBER.fullmatch, rows[0][1][:2])):
        raise InputError("has no header row such as onset,offset,pitch,part")
    columns = {name: (i, 1.0) for i, name in enumerate(("onset", "offset", "pitch", "part"))}
    split = ((number, [*cells[:2], *_split_label(" ".join(cells[2:]))]) for number, cells in rows)
    return _read_body(split, columns, list(columns))


def _split_label(label: str) -> tuple[str, str]:
    words = label.replace(":", " ").split() or [""]
    for pattern in (_NAME, _NUMBER):
        first, last = pattern.fullmatch(words[0]), pattern.fullmatch(words[-1])
        if first and not (last and len(words) > 1):
            return words[0], " ".join(words[1:])
        if last and not first:
            return words[-1], " ".join(words[:-1])
    return label, ""
