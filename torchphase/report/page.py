"""The HTML pages: one file each, which opens offline and is drawn in the browser."""

import json
import logging
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from torch import Tensor

from torchphase import __version__
from torchphase.io import ownership
from torchphase.io.audio import Recording
from torchphase.models.results import Panel, Table
from torchphase.report import payload
from torchphase.report.intonation import intonation_view
from torchphase.report.media import Media
from torchphase.score import Notes

ASSETS = Path(__file__).with_name("assets")
SHOWN_STEMS = 8
"""Of more than these, the rest fold into a list."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Content:
    """What a report shows.

    Attributes:
        notes: Those that the model was given, or found.
        stems: The title of each audio file beside the report, by its name.
        figures: The table of stems.csv.
        media: The sound and the pictures of the recording and of those files.
        tables: Each chunk's, by name.
        panels: The model's own figures.
        messages: What was logged, each after whether it was a warning.
        played: The `played_figures` of the notes, if there are any.
        misplaced: The probability that each note belongs to another part, if it is known.
        command: The words that separate with the table that the page saves.
    """

    notes: Notes | None
    stems: Mapping[str, str]
    figures: Table | None
    media: Media
    tables: Mapping[str, Sequence[Table]]
    panels: Sequence[Panel]
    messages: Sequence[tuple[bool, str]]
    played: Mapping[str, Tensor]
    misplaced: Tensor | None
    command: Sequence[str]


def write_report(
    folder: Path, title: str, subtitle: str, recording: Recording, content: Content
) -> None:
    channels = recording.channels
    notes = content.notes
    figures = content.figures or {}
    stems: list[dict] = [{"title": t, "index": i} for i, t in enumerate(content.stems.values())]
    for key in figures.keys() - {"part"}:
        for stem, value in zip(stems, figures[key], strict=False):
            stem[key] = value
    order = _from_high_to_low(notes) if notes else []
    rank = {notes.parts[part]: place for place, part in enumerate(order)} if notes else {}
    stems[:-1] = sorted(stems[:-1], key=lambda stem: rank.get(stem["title"], len(rank)))
    intonation = notes and content.played and intonation_view(notes, content.played["cents"], order)
    data = {
        "segments": content.media.segments,
        "intonation": intonation or None,
        "corrected": Path(content.command[content.command.index("--notes") + 1]).name,
        "duration": recording.duration,
        "recording": content.media.recording,
        "pictures": payload.pictures(content.media.pictures),
        "notes": payload.notes_with_figures(notes, content.played, content.misplaced)
        if notes
        else None,
        "tracks": payload.pitch_tracks(content.tables),
        "panels": [payload.panel(panel) for panel in content.panels],
    }
    layout = {1: "mono", 2: "stereo"}.get(channels, f"{channels} channels")
    files = sorted(p.name for p in folder.iterdir() if p.suffix in (".csv", ".mid", ".musicxml"))
    parts = notes.parts if notes else ()
    page = _template("report.html").render(
        title=title,
        subtitle=f"{subtitle} · {recording.duration:.1f} s, {recording.sample_rate} Hz, {layout}",
        messages=sorted(content.messages, key=lambda message: not message[0]),
        stems=stems,
        shown=SHOWN_STEMS if len(stems) > SHOWN_STEMS + 2 else len(stems),
        has_notes=bool(notes),
        parts=[(part, parts[part]) for part in dict.fromkeys([*order, *range(len(parts))])],
        intonation=intonation,
        command=shlex.join(content.command),
        files={name: _url(name) for name in files},
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")


def _from_high_to_low(notes: Notes) -> list[int]:
    """The parts that have notes."""
    height = {p: float(notes.pitch[notes.part == p].mean()) for p in notes.part.unique().tolist()}
    return sorted(height, key=height.__getitem__, reverse=True)


def write_index(
    path: Path,
    title: str,
    subtitle: str,
    tables: Sequence[Mapping[str, Sequence[Any]]],
    links: Sequence[Path | None] = (),
) -> None:
    """A page of sortable tables. ``links`` are the targets of the first cell of each row."""
    if path.is_file() and b"<footer>torchphase" not in path.read_bytes():
        log.warning("%s: was not written by torchphase, so it is left as it is", path)
        return
    urls = [link and _url(link.relative_to(path.parent).as_posix()) for link in links]
    rows = [(list(table), list(zip(*table.values(), strict=True))) for table in tables]
    page = _template("index.html").render(title=title, subtitle=subtitle, tables=rows, links=urls)
    with ownership.writing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _url(name: str) -> str:
    return "./" + quote(os.fsencode(name))


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(ASSETS), autoescape=True)
    source = cache(lambda name: (ASSETS / name).read_text("utf-8"))
    return environment.get_template(name, globals={"source": source, "version": __version__})
