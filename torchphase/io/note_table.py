"""Tables of notes as people type them and as spreadsheets save them."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice

from torchphase.errors import InputError, blaming
from torchphase.io.cells import NUMBER, Line, read_frequency, read_number, read_pitch
from torchphase.io.headerless import ADVICE, audacity_labels, inferred_header, is_note_row, unit_of
from torchphase.io.part_names import with_one_spelling
from torchphase.io.tables import from_text
from torchphase.score.notes import DEFAULT_PART, MAX_NOTES, OPTIONAL, Notes, Row, note_fault

HEADERS = {
    "onset": ("onset", "start", "begin", "time"),
    "offset": ("offset", "end", "stop"),
    "duration": ("duration", "length", "dur"),
    "pitch": ("pitch", "midi", "midipitch", "midinote", "notenumber", "notename", "note", "value"),
    "frequency": ("frequency", "freq", "f0", "hz"),
    "part": (
        "part",
        "instrument",
        "voice",
        "track",
        "partname",
        "instrumentname",
        "trackname",
        "channel",
        "midichannel",
    ),
    "confidence": ("confidence",),
    "velocity": ("velocity", "midivelocity"),
    "shift": ("shift", "shiftsemitones"),
    "gain": ("gain", "gaindb"),
}
"""Where a table has several names for one column, the earliest here is taken."""

DELIMITERS = ",;\t| "
HEADER_SEARCH_ROWS = 50
BYTES_PER_ROW = 200
LONGEST_ROW = 200_000

BLANK_ROWS = 2**20
"""A spreadsheet may save all of its rows, though they are empty."""

_NEEDED = (("onset",), ("offset", "duration"), ("pitch", "frequency"))
_VAGUE = (("note", ""), ("value", ""))
_TIMES = ("onset", "offset", "duration")
_UNITS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
_UNITS |= dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SAMPLES = re.compile(r"\d+([.,]0+)?|\d{1,3}([.,]\d{3})+")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[^\W\d_][\w/¡¿]*[!?]|#{2,})")

MUSICNET_COLUMNS = {"startbeat", "endbeat", "notevalue"}
MUSICNET_RATE = 44100
MUSICNET_PARTS = {
    **{"1": "piano", "7": "harpsichord", "41": "violin", "42": "viola", "43": "cello"},
    **{"44": "contrabass", "61": "horn", "69": "oboe", "71": "bassoon", "72": "clarinet"},
    "74": "flute",
}
"""MusicNet counts time in samples, and names an instrument by its General MIDI program."""

log = logging.getLogger(__name__)

Columns = dict[str, tuple[int, float]]
"""For each meaning, the column's index and its unit in seconds."""


class NoTable(InputError):
    """Nothing in the text looks like notes."""


def parse_table(text: str, source: object = "the notes", most: int = MAX_NOTES) -> Notes:
    """Errors name the row as an editor counts it; warnings also name ``source``."""
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError("is neither a table of notes, a MIDI file nor a score")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_rows(text, most + HEADER_SEARCH_ROWS, most)
    header, body = _under_header(text) or _without_header(text, source)
    rows, optional = _read_body(body, header, source)
    return Notes.from_rows(with_one_spelling(rows, source), parts=(), **optional)


def check_rows(text: str, rows: int, most: int) -> None:
    """Refuse at once a text with more rows than ``most`` notes would take."""
    filled = re.finditer(r"\d.*", text)
    if text.count("\n") > BLANK_ROWS + 2 * rows or next(islice(filled, rows, None), None):
        raise InputError(f"has more than the limit of {most} notes")
    if len(text) > BYTES_PER_ROW * rows:
        raise InputError(f"is longer than the limit of {BYTES_PER_ROW * rows} characters")
    if re.search(f"(?m)^.{{{LONGEST_ROW + 1}}}", text):
        raise InputError(f"has a row longer than the limit of {LONGEST_ROW} characters")


def _under_header(text: str) -> tuple[list[str], list[Line]] | None:
    nearest = (1, "")
    for delimiter in DELIMITERS:
        rows = _rows(text, delimiter)
        for number, cells in islice(rows, HEADER_SEARCH_ROWS):
            columns = _header(cells)
            missing = [names for names in _NEEDED if not columns.keys() & names]
            if not missing:
                _check_distinct(number, cells, columns)
                return cells, _joined(_body(text, number, list(rows)), cells, delimiter)
            if len(columns) > nearest[0] and delimiter != " ":  # a title has words too
                lack = " or ".join(missing[0])
                nearest = (len(columns), f"row {number}: the header has no {lack} column")
    if nearest[1]:
        raise NoTable(nearest[1])
    return None


def _body(text: str, header_row: int, rows: list[Line]) -> list[Line]:
    """Onsets and Frames writes its header with commas, and its rows with tabs."""
    for delimiter in DELIMITERS:
        if not rows or max(sum(map(bool, cells)) for _, cells in rows) > 2:
            break
        other = [row for row in _rows(text, delimiter) if row[0] > header_row]
        rows = other if other and len(other[0][1]) > 2 else rows
    return rows


def _without_header(text: str, source: object) -> tuple[list[str], list[Line]]:
    if labels := audacity_labels(text):
        return ["onset", "offset", "pitch", "part"], labels
    for delimiter in ";\t|, ":  # a comma may be a decimal mark, and a space part of a name
        rows = [(n, c) for n, c in _rows(text, delimiter) if not _is_remark(c)]
        used = {index for _, cells in rows for index, cell in enumerate(cells) if cell}
        rows = [(n, [c for i, c in enumerate(cells) if i in used]) for n, cells in rows]
        if delimiter == "\t":  # URMP doubles its tabs
            rows = [(number, [cell for cell in cells if cell]) for number, cells in rows]
        starts = (i for i, (_, cells) in enumerate(rows[:HEADER_SEARCH_ROWS]) if is_note_row(cells))
        if (first := next(starts, None)) is None:
            continue
        for number, cells in rows[:first]:
            like_a_row = len(cells) > 2 and sum(map(bool, cells)) > 1 and delimiter != " "
            if like_a_row or NUMBER.fullmatch(cells[0]):
                raise NoTable(f"row {number}: is neither a note nor a known header; {ADVICE}")
        header = inferred_header(rows[first:])
        log.info("%s: has no header row, so its columns are read as %s", source, ",".join(header))
        rows = _joined(rows[first:], header, delimiter)
        return header, [(number, cells[: len(header)]) for number, cells in rows]
    raise NoTable("has no header row such as onset,offset,pitch,part")


def _is_remark(cells: list[str]) -> bool:
    """A comment, or the spectral bounds of an Audacity label."""
    return cells[0].startswith(("#", "\\")) and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _joined(rows: list[Line], header: list[str], delimiter: str) -> list[Line]:
    """The last column takes the further cells of a name with spaces, or of Basic Pitch's bends."""
    name = _label(header[last := max(i for i, cell in enumerate(header) if cell)])[0]
    if name != "pitchbend" and (delimiter != " " or name not in HEADERS["part"]):
        return rows
    return [(number, [*cells[:last], " ".join(cells[last:])]) for number, cells in rows]


def _rows(text: str, delimiter: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            for line in (line for cell in cells for line in cell.split("\n")[1:]):
                if sum(bool(NUMBER.fullmatch(c.strip())) for c in line.split(delimiter)) > 1:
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
    if {"pitch", "frequency"} <= columns.keys() and labels[columns["pitch"][0]] in _VAGUE:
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


def _read_body(
    rows: list[Line], header: list[str], source: object
) -> tuple[list[Row], dict[str, list[float]]]:
    """The notes, and the optional columns that there are."""
    body = []
    columns = _header(header)
    for number, cells in rows:
        cells += [""] * (len(header) - len(cells))
        if cells == header or _is_comment(cells, columns):
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"row {number}: has {len(cells)} cells under a header of {len(header)}; "
                "put quotes around a name or a number that holds a comma"
            )
        body.append((number, cells))
    _follow_conventions(body, columns, [_label(cell) for cell in header])
    _check_decimal_marks(body, columns)
    notes = []
    for number, cells in body:
        with blaming(f"row {number}"):
            notes.append(_note(cells, columns))
    found = {
        name: _optional(name, body, columns[name][0], source) for name in OPTIONAL.keys() & columns
    }
    return notes, {name: values for name, values in found.items() if values}


def _optional(name: str, body: list[Line], index: int, source: object) -> list[float] | None:
    """An empty cell has the usual value. A column that is mostly on another scale is left out."""
    values = []
    faults = []
    for number, cells in body:
        try:
            with blaming(f"row {number}"):
                values.append(_optional_cell(name, cells[index]))
        except InputError as error:
            faults.append(error)
    filled = sum(bool(cells[index]) for _, cells in body)
    if 2 * len(faults) > max(filled, 2):
        log.warning("%s: %s, so the column %s is ignored", source, faults[0], name)
    elif faults:
        raise faults[0]
    return values if filled and not faults else None


def _optional_cell(name: str, cell: str) -> float:
    if not cell:
        return OPTIONAL[name][0]
    percent = name == "confidence" and cell.endswith("%")
    value = read_number(cell[:-1].strip(), name) / 100 if percent else read_number(cell, name)
    if fault := note_fault(0, 1, 0, **{name: value}):
        raise InputError(fault)
    return value


def _follow_conventions(body: list[Line], columns: Columns, labels: list[tuple[str, str]]) -> None:
    """Change the columns' meanings, and the cells of parts, as other tools mean them."""
    names = [name for name, _ in labels]
    table = [cells for _, cells in body]
    part = columns.get("part", (-1,))[0]
    if "pitch" in columns and labels[index := columns["pitch"][0]] == ("value", ""):
        columns[unit_of([cells[index] for cells in table])] = columns.pop("pitch")
    in_samples = all(_SAMPLES.fullmatch(cells[columns["onset"][0]]) for cells in table)
    if in_samples and len(MUSICNET_COLUMNS & set(names)) > 1:
        columns |= {key: (columns[key][0], 1 / MUSICNET_RATE) for key in columns.keys() & _TIMES}
        for cells in table if part >= 0 else ():
            cells[part] = MUSICNET_PARTS.get(cells[part].removesuffix(".0"), cells[part])
    elif part >= 0 and names[part] == "track" and "channel" in names:
        channel = names.index("channel")
        if len({(c[part], c[channel]) for c in table}) > len({c[part] for c in table}):
            for cells in table:
                cells[part] += f" channel {cells[channel]}"


def _is_comment(cells: list[str], columns: Columns) -> bool:
    """``#N/A`` is a broken note, and ``#1`` in front of a note is its number or its part."""
    if not cells[0].startswith("#") or NUMBER.fullmatch(cells[columns["onset"][0]]):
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
        return read_number(cell(meaning), meaning) * columns[meaning][1]

    onset = seconds("onset")
    has_offset = cell("offset") or "duration" not in columns
    offset = seconds("offset") if has_offset else onset + seconds("duration")
    has_pitch = cell("pitch") or "frequency" not in columns
    pitch = read_pitch(cell("pitch")) if has_pitch else read_frequency(cell("frequency"))
    if fault := note_fault(onset, offset, pitch):
        in_hertz = has_pitch and pitch > 127
        raise InputError(fault + ("; name a column of Hz 'frequency'" if in_hertz else ""))
    part = " ".join(unicodedata.normalize("NFC", from_text(cell("part"))).split())
    return onset, offset, pitch, part or DEFAULT_PART
