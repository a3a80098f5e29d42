"""Notes in other tools' containers: Excel workbooks, JAMS, and Sonic Visualiser's layers."""

import csv
import datetime
import io
import json
import logging
import re
import unicodedata
import warnings
from dataclasses import replace
from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element

from torchphase.errors import InputError, blaming
from torchphase.io.cells import read_frequency, read_number
from torchphase.io.containers import damaged, open_archive
from torchphase.io.note_table import HEADER_SEARCH_ROWS, NoTable, parse_table
from torchphase.io.part_names import distinct
from torchphase.score.notes import DEFAULT_PART, MAX_NOTES, Notes, Row

MOST_COLUMNS = 64

JAMS_VALUES_PER_NOTE = 25
"""Pitch contours may stand beside the notes."""

log = logging.getLogger(__name__)


def parse_workbook(data: bytes, source: object, most: int = MAX_NOTES) -> Notes:
    """All sheets that hold notes. Of several, one that names no parts is a part itself."""
    sheets = {}
    others = {}
    for title, text in _sheets(data, most).items():
        with blaming(f"sheet {title!r}"):
            try:
                sheets[title] = parse_table(text, source, most)
            except NoTable as error:
                others[title] = error
    if not sheets:
        raise InputError(next((f"sheet {k!r}: {v}" for k, v in others.items()), "holds no cells"))
    for title, reason in others.items():
        log.warning("%s: the sheet %r is left out (%s)", source, title, reason)
    named = [
        replace(notes, parts=(title,))
        if len(sheets) > 1 and notes.parts == (DEFAULT_PART,)
        else notes
        for title, notes in sheets.items()
    ]
    return Notes.from_rows(Notes.concatenated(named))


def _sheets(data: bytes, most: int) -> dict[str, str]:
    """Each that is not empty, as CSV text."""
    archive = open_archive(data)
    with damaged("workbook"):
        if sum(archive.read(member).count(b"<") for member in archive.infolist()) > 20 * most:
            raise InputError(f"has more cells than the limit of {most} notes allows")
    import openpyxl

    texts = {}
    with damaged("workbook"), warnings.catch_warnings(action="ignore"):
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True):
            sheet.reset_dimensions()  # some writers state them wrongly
            rows = sheet.iter_rows(values_only=True)
            writer = csv.writer(text := io.StringIO(), delimiter=";", lineterminator="\n")
            for row in islice(rows, most + HEADER_SEARCH_ROWS):
                writer.writerow(map(_cell, row[:MOST_COLUMNS]))
            if any(map(any, islice(rows, MAX_NOTES))):
                raise InputError(f"has more than the limit of {most} notes")
            if text.getvalue().strip(';"\n'):
                texts[sheet.title] = text.getvalue()
    return texts


def _cell(value: object) -> object:
    """Floats get an exponent, so that none looks like a number with a thousands separator."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return int(value) if value.is_integer() else f"{value:.16e}"
    return value


def parse_jams(text: str, most: int = MAX_NOTES) -> Notes:
    """A part for each annotation of notes. Those in Hz count only if there are none in MIDI."""
    if sum(map(text.count, ",[{")) > JAMS_VALUES_PER_NOTE * most:
        raise InputError(f"has more than the limit of {JAMS_VALUES_PER_NOTE * most} values")
    with damaged("JAMS file"):
        plain = re.sub(r'("(?:[^"\\]|\\.)*+")|[\xa0\u2000-\u200b\u202f\u3000\ufeff]', r"\1", text)
        annotations = json.JSONDecoder().raw_decode(plain.lstrip())[0]["annotations"]
        for namespace in ("note_midi", "note_hz"):
            if chosen := [one for one in annotations if one["namespace"].strip() == namespace]:
                break
        else:
            raise InputError("has no annotation of notes (note_midi or note_hz)")
        names = distinct(_title(one.get("annotation_metadata") or {}) for one in chosen)
        rows: list[Row] = []
        if sum(len(one["data"]) for one in chosen) > most:
            raise InputError(f"has more than the limit of {most} notes")
        for name, annotation in zip(names, chosen, strict=True):
            data = annotation["data"]
            if isinstance(data, dict):
                data = [
                    dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)
                ]
            for note in data:
                onset = float(note["time"])
                value = note["value"]
                pitch = float(value) if namespace == "note_midi" else read_frequency(str(value))
                rows.append((onset, onset + float(note["duration"]), pitch, name))
        return Notes.from_rows(rows)


def _title(metadata: dict[str, Any]) -> str:
    source = metadata.get("data_source")
    name = unicodedata.normalize("NFC", "" if source is None else str(source))
    return " ".join(name.split()) or DEFAULT_PART


def parse_layers(root: Element) -> Notes:
    """The note layers of a Sonic Visualiser or Tony ``.svl`` file, whose times are in samples."""
    layers = [m for m in root.iter("model") if m.get("subtype") in ("note", "flexinote")]
    if not layers:
        raise InputError("has no layer of notes")
    rows: list[Row] = []
    names = distinct(layer.get("name") or DEFAULT_PART for layer in layers)
    for name, layer in zip(names, layers, strict=True):
        rate = max(read_number(layer.get("sampleRate", ""), "sample rate"), 1)
        own = (data for data in root.iter("dataset") if data.get("id") == layer.get("dataset"))
        for point in (point for data in own for point in data):
            start, length, value = (
                read_number(point.get(key, ""), key) for key in ("frame", "duration", "value")
            )
            pitch = read_frequency(str(value)) if layer.get("units") == "Hz" else value
            rows.append((start / rate, (start + length) / rate, pitch, name))
    return Notes.from_rows(rows)
