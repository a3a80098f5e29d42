"""Written scores in MusicXML, MEI and kern, read by partitura and played out at sounding pitch."""

import io
import logging
import sys
import tempfile
import threading
import warnings
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from torchphase.errors import InputError
from torchphase.io.containers import damaged
from torchphase.io.musicxml import Marks, simplify
from torchphase.io.part_names import distinct
from torchphase.score.notes import MAX_NOTES, Notes, Row
from torchphase.score.repeats import Bar, playing_order

DEFAULT_TEMPO = 120.0
"""Quarter notes a minute, where a score gives none."""

GRACE_SECONDS = 0.06
"""The length of a grace note, which comes before its beat and moves no other note."""

MEI = "{http://www.music-encoding.org/ns/mei}"

_QUIET = threading.Lock()
"""Warnings and the standard output belong to all threads."""

log = logging.getLogger(__name__)


class _Note(NamedTuple):
    """Times are quarter notes into its bar. ``early`` counts a grace note's places before that."""

    start: float
    end: float
    pitch: float
    part: int
    tied: bool
    early: int


def parse_score(document: ElementTree.Element | str, source: object) -> Notes:
    """From the root of MusicXML or MEI, or from the text of a kern file."""
    with damaged("score"), _partitura() as partitura, tempfile.TemporaryDirectory() as folder:
        path, marks = Path(folder, "score"), Marks()
        if isinstance(document, str):
            path.write_text("\n".join(document.splitlines()), "cp437", "replace")
            parts = partitura.load_kern(str(path)).parts
        elif len(document.findall(".//{*}note")) > MAX_NOTES:
            raise InputError(f"has more than the limit of {MAX_NOTES} notes")
        elif document.tag == f"{MEI}mei":
            ElementTree.register_namespace("", MEI[1:-1])
            ElementTree.ElementTree(document).write(path, "utf-8")
            parts = partitura.load_mei(str(path)).parts
            marks.shifts = _mei_shifts(document)
        else:
            marks = simplify(document)
            parts = partitura.load_musicxml(io.BytesIO(ElementTree.tostring(document))).parts
        names = distinct(
            " ".join((part.part_name or "").split()) or f"part {number}"
            for number, part in enumerate(parts, 1)
        )
        for name, part in zip(names, parts, strict=True):
            if count := sum(1 for _ in part.iter_all(partitura.score.UnpitchedNote)):
                log.warning("%s: %d unpitched notes of %r are left out", source, count, name)
        rows = _played(parts, names, marks, partitura.score)
    sounding = {row[3] for row in rows}
    return Notes.from_rows(rows, parts=[name for name in names if name in sounding])


@contextmanager
def _partitura() -> Iterator[Any]:
    """Where it finds pyfluidsynth, importing partitura downloads a SoundFont. So it finds none."""
    with _QUIET, warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
        there = sys.modules.get("fluidsynth")
        sys.modules["fluidsynth"] = None  # type: ignore[assignment]
        try:
            import partitura
        finally:
            del sys.modules["fluidsynth"]
            sys.modules |= {"fluidsynth": there} if there else {}
        yield partitura


def _mei_shifts(root: ElementTree.Element) -> dict[str, float]:
    by_staff = {
        d.get("n"): float(s) for d in root.iter(f"{MEI}staffDef") if (s := d.get("trans.semi"))
    }
    return {
        note.get("{http://www.w3.org/XML/1998/namespace}id", ""): by_staff.get(staff.get("n"), 0.0)
        for staff in root.iter(f"{MEI}staff")
        for note in staff.iter(f"{MEI}note")
    }


def _played(parts: list[Any], names: list[str], marks: Marks, kinds: Any) -> list[Row]:
    notes: dict[int, list[_Note]] = defaultdict(list)
    tempi: dict[int, dict[float, float]] = defaultdict(dict)
    lengths: dict[int, float] = defaultdict(float)
    for index, part in enumerate(parts):
        measures = list(part.iter_all(kinds.Measure))
        starts, quarter = [measure.start.t for measure in measures], _Quarters(part)

        def place(
            time: int, starts: list[int] = starts, quarter: _Quarters = quarter
        ) -> tuple[int, float]:
            bar = max(0, bisect_right(starts, time) - 1)
            return bar, quarter(time) - quarter(starts[bar])

        for bar, measure in enumerate(measures):
            end = (measure.end or part.last_point).t
            lengths[bar] = max(lengths[bar], quarter(end) - quarter(measure.start.t))
        for tempo in part.iter_all(kinds.Tempo):
            bar, at = place(tempo.start.t)
            tempi[bar][at] = 6e7 / tempo.microseconds_per_quarter
        for note in part.iter_all(kinds.Note, include_subclasses=True):
            (bar, at), length = place(note.start.t), quarter(note.end.t) - quarter(note.start.t)
            pitch = note.midi_pitch + marks.shifts.get(note.id, 0)
            tied = note.id in marks.tied or note.tie_prev is not None
            early = (
                sum(1 for _ in note.iter_grace_seq()) if isinstance(note, kinds.GraceNote) else 0
            )
            notes[bar].append(_Note(at, at + length, pitch, index, tied, early))
        if not marks.bars and not index:
            marks.bars = _repeat_signs(part, starts, kinds)
    order = playing_order(marks.bars + [Bar() for _ in range(len(marks.bars), len(lengths))])
    if sum(len(notes[bar]) for bar in order) > MAX_NOTES:
        raise InputError(f"its repeats make more than the limit of {MAX_NOTES} notes")
    return _timed(order, notes, _clocks(tempi, lengths), names)


class _Quarters:
    """From a part's own unit of time, which may change, to quarter notes."""

    def __init__(self, part: Any) -> None:
        self._times, self._units = part.quarter_durations().T.tolist()
        spans = zip(self._times, self._times[1:], self._units, strict=False)
        self._starts = [0.0, *accumulate((end - start) / unit for start, end, unit in spans)]

    def __call__(self, time: int) -> float:
        index = bisect_right(self._times, time) - 1
        return self._starts[index] + (time - self._times[index]) / self._units[index]


def _repeat_signs(part: Any, starts: list[int], kinds: Any) -> list[Bar]:
    bars = [Bar() for _ in starts]

    def spanned(sign: Any) -> list[Bar]:
        return bars[bisect_right(starts, sign.start.t) - 1 : bisect_right(starts, sign.end.t - 1)]

    for repeat in part.iter_all(kinds.Repeat):
        if repeat.end and (under := spanned(repeat)):
            under[0].forward, under[-1].times = True, 2
    for ending in part.iter_all(kinds.Ending):
        for bar in spanned(ending) if ending.end else ():
            bar.endings = frozenset(int(digit) for digit in str(ending.number) if digit.isdecimal())
    return bars


class _Clock(NamedTuple):
    """A bar's tempi by the quarter note at which each starts, and its length in quarter notes."""

    tempi: dict[float, float]
    length: float

    def seconds(self, quarters: float) -> float:
        starts = [*(start for start in self.tempi if start < quarters), quarters]
        spans = zip(starts, starts[1:], self.tempi.values(), strict=False)
        return sum((end - start) * 60 / tempo for start, end, tempo in spans)


def _clocks(tempi: dict[int, dict[float, float]], lengths: dict[int, float]) -> list[_Clock]:
    """A bar has the tempo of its place in the score, however the players came to it."""
    clocks, tempo = [], DEFAULT_TEMPO
    for bar in range(len(lengths)):
        clocks.append(_Clock(dict(sorted(({0.0: tempo} | tempi[bar]).items())), lengths[bar]))
        *_, tempo = clocks[-1].tempi.values()
    return clocks


def _timed(
    order: list[int], notes: dict[int, list[_Note]], clocks: list[_Clock], names: list[str]
) -> list[Row]:
    rows: list[Row] = []
    ending: dict[tuple[int, float, float], list[int]] = defaultdict(list)
    time = 0.0
    for bar in order:
        for note in sorted(notes[bar]):
            onset, offset = (round(time + clocks[bar].seconds(t), 6) for t in note[:2])
            if note.early:
                onset = max(0, onset - note.early * GRACE_SECONDS)
                rows.append((onset, onset + GRACE_SECONDS, note.pitch, names[note.part]))
            elif offset > onset:
                if note.tied and (earlier := ending[note.part, note.pitch, round(onset, 4)]):
                    index = earlier.pop()
                    rows[index] = (rows[index][0], offset, *rows[index][2:])
                else:
                    index = len(rows)
                    rows.append((onset, offset, note.pitch, names[note.part]))
                ending[note.part, note.pitch, round(offset, 4)].append(index)
        time += clocks[bar].seconds(clocks[bar].length)
    return rows
