"""A score as bars of notes and marks, whatever its format, and the notes that playing it gives."""

import logging
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from torchphase.errors import InputError
from torchphase.score.notes import Notes, Row
from torchphase.score.repeats import MOST_BARS, Jump, Signs, playing_order

DEFAULT_TEMPO = 120.0
"""Quarter notes a minute, where a score gives none."""

GRACE_SECONDS = 0.06
"""The length of a grace note, which comes before its beat and moves no other note."""

PEDAL_BARS = 4
"""A pedal that no mark lifts is held for at most so many bars."""

DAMPER = "damper"
SOSTENUTO = "sostenuto"

log = logging.getLogger(__name__)


class WrittenNote(NamedTuple):
    """Times are in quarter notes from the start of its bar, and the pitch is the sounding one.

    Attributes:
        tied: Whether it continues an earlier note.
        early: For a grace note, how many places it comes before its beat.
        turns: The times through its bar on which it is played; by default all.
    """

    start: float
    end: float
    pitch: float
    part: int
    tied: bool = False
    early: int = 0
    turns: frozenset[int] = frozenset()


class Tempo(NamedTuple):
    """Quarter notes a minute, or if ``relative`` a factor on the tempo before."""

    value: float
    relative: bool = False


class Pedal(NamedTuple):
    at: float
    down: bool
    part: int
    kind: str = DAMPER


@dataclass
class Bar(Signs):
    """All parts' content of one bar. Places are in quarter notes from its start."""

    label: str = ""
    length: float = 0.0
    notes: list[WrittenNote] = field(default_factory=list)
    tempi: dict[float, Tempo] = field(default_factory=dict)
    pedals: list[Pedal] = field(default_factory=list)


@dataclass
class WrittenScore:
    """``order`` is that of the bars' playing, if the file states it in place of repeat signs."""

    parts: list[str] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    order: Iterable[int] | None = None
    unpitched: Counter[int] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def bar(self, index: int) -> Bar:
        """That bar, after adding any that are missing."""
        if index >= MOST_BARS:
            raise InputError(f"has more than the limit of {MOST_BARS} bars")
        self.bars += [Bar() for _ in range(len(self.bars), index + 1)]
        return self.bars[index]


def played(score: WrittenScore, source: object, most: int) -> Notes:
    """With the repeats taken, ties joined and pedals held. ``most`` limits the number of notes."""
    order: list[int] = []
    count = 0
    _pair_coda_signs(score.bars)
    for index in playing_order(score.bars) if score.order is None else score.order:
        order.append(index)
        count += max(len(score.bars[index].notes), len(score.bars[index].pedals))
        if len(order) > MOST_BARS:
            raise InputError(f"its repeats make more than the limit of {MOST_BARS} bars")
        if count > most:
            raise InputError(f"has more than the limit of {most} notes, with its repeats")
    warnings = [
        f"{n} unpitched notes of {score.parts[i]!r} are left out"
        for i, n in score.unpitched.items()
    ]
    signs = any(bar.segno is not None for bar in score.bars)
    if score.order is None and not signs and any(bar.dal_segno for bar in score.bars):
        warnings.append("it has a dal segno but no segno, so that is played as a da capo")
    for warning in dict.fromkeys([*score.warnings, *warnings, *_never_played(score.bars, order)]):
        log.warning("%s: %s", source, warning)
    rows = _timed(score, order)
    sounding = {row[3] for row in rows}
    return Notes.from_rows(rows, parts=[name for name in score.parts if name in sounding])


def _pair_coda_signs(bars: Sequence[Bar]) -> None:
    """Where the sign is only printed twice, the first is the leap."""
    codas = [bar for bar in bars if bar.coda is not None]
    if len(codas) > 1 and not any(bar.to_coda for bar in bars):
        codas[0].coda = None
        codas[0].to_coda = Jump()


def _never_played(bars: Sequence[Bar], order: Iterable[int]) -> list[str]:
    spans = []
    reached = set(order)
    uses = Counter(bar.label for bar in bars)

    def name(index: int) -> str:
        """Movements and verses use the same numbers again."""
        if not (label := bars[index].label):
            return str(index + 1)
        return label if uses[label] == 1 else f"{label} ({index + 1} from the start)"

    for is_played, run in groupby(range(len(bars)), reached.__contains__):
        labels = [] if is_played else list(map(name, run))
        spans += [" to ".join(dict.fromkeys([labels[0], labels[-1]]))] if labels else []
    listed = ", ".join(dict.fromkeys(spans[:8])) + ", ..." * (len(spans) > 8)
    return [f"its repeats and jumps never reach bar {listed}, which is left out"] if spans else []


class _Clock:
    """From a place in one bar to seconds from its start."""

    def __init__(self, tempo: float, changes: dict[float, Tempo]) -> None:
        self._places = [0.0]
        self._starts = [0.0]
        self.tempi = [tempo]
        for at, change in sorted(changes.items()):
            self._starts.append(self(at))
            self._places.append(max(at, 0.0))
            self.tempi.append(change.value * (self.tempi[-1] if change.relative else 1))

    def __call__(self, at: float) -> float:
        index = max(bisect_right(self._places, at) - 1, 0)
        return self._starts[index] + (at - self._places[index]) * 60 / self.tempi[index]


def _timed(score: WrittenScore, order: Sequence[int]) -> list[Row]:
    """A bar has the tempo of its place in the score, however the players came to it."""
    clocks: list[_Clock] = []
    for bar in score.bars:
        clocks.append(_Clock(clocks[-1].tempi[-1] if clocks else DEFAULT_TEMPO, bar.tempi))
    rows: list[Row] = []
    starts = [0.0]
    visits = Counter[int]()
    ending: dict[tuple[int, float, float], list[int]] = defaultdict(list)
    pedals: dict[tuple[str, str], list[tuple[float, bool]]] = defaultdict(list)
    for index in order:
        bar = score.bars[index]
        clock = clocks[index]
        time = starts[-1]
        visits[index] += 1
        for note in sorted(bar.notes, key=lambda note: note[:4]):
            onset, offset = round(time + clock(note.start), 6), round(time + clock(note.end), 6)
            if note.turns and visits[index] not in note.turns:
                continue
            if note.early:
                onset = max(0, onset - note.early * GRACE_SECONDS)
                rows.append((onset, onset + GRACE_SECONDS, note.pitch, score.parts[note.part]))
            elif offset > onset:
                if note.tied and (earlier := ending[note.part, note.pitch, round(onset, 4)]):
                    row = earlier.pop()
                    rows[row] = (rows[row][0], offset, *rows[row][2:])
                else:
                    row = len(rows)
                    rows.append((onset, offset, note.pitch, score.parts[note.part]))
                ending[note.part, note.pitch, round(offset, 4)].append(row)
        for pedal in sorted(bar.pedals):
            mark = round(time + clock(pedal.at), 6), pedal.down
            pedals[score.parts[pedal.part], pedal.kind].append(mark)
        starts.append(round(time + clock(bar.length), 6))
    return _held(rows, {key: _spans(marks, starts) for key, marks in pedals.items()})


def _spans(marks: list[tuple[float, bool]], bars: list[float]) -> list[tuple[float, float]]:
    """When a pedal is down. Pressing it again changes it. ``bars`` are the bar lines' times."""
    spans = []
    for (time, down), (end, again) in zip(marks, [*marks[1:], (bars[-1], True)], strict=True):
        latest = bars[min(bisect_right(bars, time) - 1 + PEDAL_BARS, len(bars) - 1)]
        spans += [(time, min(end, latest) if again else end)] * down
    return spans


def _held(rows: list[Row], spans: dict[tuple[str, str], list[tuple[float, float]]]) -> list[Row]:
    """A pedal holds a note until it is lifted or the key is struck again, as in MIDI."""
    strokes: dict[tuple[float, str], list[float]] = defaultdict(list)
    for onset, _, pitch, part in sorted(rows) if spans else ():
        strokes[pitch, part].append(onset)

    def held(row: Row) -> Row:
        onset, offset, pitch, part = row
        for kind in (SOSTENUTO, DAMPER):
            own = spans.get((part, kind), [])
            if not (count := bisect_left(own, (offset,))):
                continue
            down, up = own[count - 1]
            if kind == DAMPER or onset <= down:
                later = strokes[pitch, part]
                place = bisect_right(later, onset)
                offset = max(offset, min([up, *later[place : place + 1]]))
        return onset, offset, pitch, part

    return list(map(held, rows)) if spans else rows
