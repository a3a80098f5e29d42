"""Tables of notes as people type them and as spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice

from torchphase.errors import InputError, blaming
from torchphase.io.tables import from_text
from torchphase.io.text import decode_text
from torchphase.score.notes import DEFAULT_PART, MAX_NOTES, Notes, Row, note_fault

HEADERS = {
    "onset": ("onset", "start", "begin", "time"),
    "offset": ("offset", "end", "stop"),
    "duration": ("duration", "length", "dur"),
    "pitch": ("pitch", "midi", "midipitch", "midinote", "notenumber", "notename", "note"),
    "frequency": ("frequency", "freq", "f0", "hz"),
    "part": ("part", "instrument", "voice", "track", "partname", "instrumentname", "trackname"),
}
"""Where a table has several names for one column, the earliest here is taken."""

DELIMITERS = ",;\t|"
HEADER_SEARCH_ROWS = 50
LOWEST_LABEL_PITCH = 21
"""The piano's lowest key. A smaller number in a label is a count, as in ``violin 2``."""

_NEEDED = (("onset",), ("offset", "duration"), ("pitch", "frequency"))
_TIMES = ("onset", "offset", "duration")
_UNITS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
_UNITS |= dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3)
_NUMBER = re.compile(r"[+−-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_NAME = re.compile(r"([A-Ga-g])\s?([#♯b♭x𝄪𝄫♮]{0,2})\s?(-1|\d)", re.ASCII)
_HERTZ = re.compile(r"(?<=\d)\s*hz\b", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[^\W\d_][\w/¡¿]*[!?]|#{2,})")
_STEPS = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
_ACCIDENTALS = {"#": 1, "♯": 1, "b": -1, "♭": -1, "x": 2, "𝄪": 2, "𝄫": -2, "♮": 0}

Columns = dict[str, tuple[int, float]]
"""For each meaning, the column's index and its unit in seconds."""

Line = tuple[int, list[str]]
"""A row's number and its cells."""


def parse_table(data: bytes, source: object = "the notes") -> Notes:
    """Errors name the row as an editor counts it; warnings also name ``source``."""
    text = decode_text(data, source).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("is neither a table of notes nor a MIDI file")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines_with_digits = re.finditer(r"\d.*", text)
    if next(islice(lines_with_digits, MAX_NOTES + HEADER_SEARCH_ROWS, None), None):
        raise InputError(f"has more than the limit of {MAX_NOTES} notes")
    nearest = (1, "has no header row such as onset,offset,pitch,part")
    for delimiter in DELIMITERS:
        rows = _rows(text, delimiter)
        for number, cells in islice(rows, HEADER_SEARCH_ROWS):
            columns = _header(cells)
            missing = [names for names in _NEEDED if not columns.keys() & names]
            if not missing:
                _check_distinct(number, cells, columns)
                return _read_body(rows, columns, cells)
            if len(columns) > nearest[0]:
                lack = " or ".join(missing[0])
                nearest = (len(columns), f"row {number}: the header has no {lack} column")
    if labels := _labels(text):
        names = ["onset", "offset", "pitch", "part"]
        return _read_body(labels, _header(names), names)
    raise InputError(nearest[1])


def _rows(text: str, delimiter: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            for line in (line for cell in cells for line in cell.split("\n")[1:]):
                if sum(bool(_NUMBER.fullmatch(c.strip())) for c in line.split(delimiter)) > 1:
                    raise InputError(f"row {number}: a quote is not closed, and hides other rows")
            cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number}: a cell is too long; is a quote not closed?") from error


def _header(cells: list[str]) -> Columns:
    """The columns that the cells name, if they are a header."""
    labels = [_label(cell) for cell in cells]
    names = [name for name, _ in labels]
    columns: Columns = {}
    for meaning, spellings in HEADERS.items():
        if name := next((name for name in spellings if name in names), None):
            index = names.index(name)
            unit = labels[index][1]
            if meaning in ("pitch", "frequency"):
                meaning = {"hz": "frequency", "midi": "pitch"}.get(unit, meaning)
            columns.setdefault(meaning, (index, _UNITS.get(unit, 1.0)))
    if {"pitch", "frequency"} <= columns.keys() and labels[columns["pitch"][0]] == ("note", ""):
        del columns["pitch"]  # it may as well be a running number or a remark
    return columns


def _check_distinct(number: int, header: list[str], columns: Columns) -> None:
    labels = [_label(cell) for cell in header]
    for index, _ in columns.values():
        if labels.count(labels[index]) > 1:
            raise InputError(f"row {number}: the header has two columns named {header[index]!r}")


def _label(cell: str) -> tuple[str, str]:
    """A header's name and unit: ``Start time (ms)`` and ``startMs`` are ``start`` in ``ms``."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(Ms|Sec|Hz)$", r" \1", cell).casefold())
    unit = words.pop() if len(words) > 1 and words[-1] in (*_UNITS, "hz", "midi") else ""
    name = "".join(words)
    return name.removesuffix("time") or name, unit


def _read_body(rows: Iterable[Line], columns: Columns, header: list[str]) -> Notes:
    body = []
    for number, cells in rows:
        cells += [""] * (len(header) - len(cells))
        if cells == header or _is_comment(cells, columns):
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"row {number}: has {len(cells)} cells under a header of {len(header)}; "
                "put quotes round a name or a number that holds a comma"
            )
        body.append((number, cells))
    _check_decimal_marks(body, columns)
    notes = []
    for number, cells in body:
        with blaming(f"row {number}"):
            notes.append(_note(cells, columns))
    return Notes.from_rows(notes)


def _is_comment(cells: list[str], columns: Columns) -> bool:
    """``#N/A`` is a broken note, and ``#1`` in front of a note is its number or its part."""
    if not cells[0].startswith("#") or _NUMBER.fullmatch(cells[columns["onset"][0]]):
        return False
    return not (_SPREADSHEET_ERROR.fullmatch(cells[0]) and any(cells[1:]))


def _check_decimal_marks(body: list[Line], columns: Columns) -> None:
    """Refuse a time such as ``1,500`` where the table suggests that the mark groups thousands."""
    times = [columns[meaning] for meaning in _TIMES if meaning in columns]
    decimal = set()
    doubtful: dict[tuple[str | None, float], tuple[int, str]] = {}
    for number, cells in body:
        for index, unit in times:
            cell = cells[index]
            mark = "," if "," in cell else "." if "." in cell else None
            if _MAYBE_THOUSANDS.fullmatch(cell):
                doubtful.setdefault((mark, unit), (number, cell))
            elif mark:
                decimal.add(mark)
    for (mark, unit), (number, cell) in doubtful.items():
        if mark not in decimal and (decimal or unit != 1):
            raise InputError(
                f"row {number}: {cell!r} may have decimals or thousands; "
                "write times with one kind of decimal mark and no other separator"
            )


def _note(cells: list[str], columns: Columns) -> Row:
    def cell(meaning: str) -> str:
        return cells[columns[meaning][0]] if meaning in columns else ""

    def seconds(meaning: str) -> float:
        return _number(cell(meaning), meaning) * columns[meaning][1]

    onset = seconds("onset")
    has_offset = cell("offset") or "duration" not in columns
    offset = seconds("offset") if has_offset else onset + seconds("duration")
    has_pitch = cell("pitch") or "frequency" not in columns
    pitch = _pitch(cell("pitch")) if has_pitch else _pitch_of_frequency(cell("frequency"))
    if fault := note_fault(onset, offset, pitch):
        in_hertz = has_pitch and pitch > 127
        raise InputError(fault + ("; name a column of Hz 'frequency'" if in_hertz else ""))
    part = " ".join(unicodedata.normalize("NFC", from_text(cell("part"))).split())
    return onset, offset, pitch, part or DEFAULT_PART


def _number(cell: str, meaning: str) -> float:
    if not _NUMBER.fullmatch(cell):
        raise InputError(
            f"the {meaning} {cell[:40]!r} is not a plain number" if cell else f"has no {meaning}"
        )
    return float(cell.replace("−", "-").replace(",", "."))


def _pitch(cell: str) -> float:
    if name := _NAME.fullmatch(cell.replace("\ufe0f", "").replace("−", "-")):
        shift = sum(_ACCIDENTALS[sign] for sign in name[2])
        return 12 * (int(name[3]) + 1) + _STEPS[name[1].lower()] + shift
    if _HERTZ.search(cell):
        return _pitch_of_frequency(cell)
    if cell and not _NUMBER.fullmatch(cell):
        raise InputError(f"the pitch {cell[:40]!r} is neither a MIDI number nor a name like C#4")
    return _number(cell, "pitch")


def _pitch_of_frequency(cell: str) -> float:
    frequency = _number(_HERTZ.sub("", cell), "frequency")
    if not 0 <= (pitch := 69 + 12 * math.log2(max(frequency, 1) / 440)) <= 127:
        raise InputError(f"the frequency {cell[:40]!r} is not within MIDI's 8.2 to 12543 Hz")
    return pitch


def _labels(text: str) -> list[Line]:
    """Audacity's export: start, end and a label of a pitch and perhaps a part, with no header."""
    lines = ((number, line.split("\t")) for number, line in enumerate(text.split("\n"), 1))
    stripped = ((number, [cell.strip().strip('"') for cell in cells]) for number, cells in lines)
    rows = [row for row in stripped if any(row[1]) and row[1][0] != "\\"]  # spectral bounds
    first = rows[0][1] if rows else []
    if len(first) < 3 or any(first[3:]) or not all(map(_NUMBER.fullmatch, first[:2])):
        return []
    for number, cells in rows:
        with blaming(f"row {number}"):
            cells[2:] = _split_label(" ".join(cells[2:]))
    return rows


def _split_label(label: str) -> tuple[str, str]:
    """The pitch, which is the first or the last word, and the part."""
    words = re.sub(r'[:;"]|,(?!\d)', " ", _HERTZ.sub("Hz", label)).split()
    for is_pitch in (_NAME.fullmatch, _HERTZ.search, _is_key_number):
        ends = [end for end in {0, len(words) - 1} if words and is_pitch(words[end])]
        if len(ends) == 1:
            return words.pop(ends[0]), " ".join(words)
    raise InputError(f"the label {label[:40]!r} does not start or end with one pitch, such as C#4")


def _is_key_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word)) and _number(word, "pitch") >= LOWEST_LABEL_PITCH
