"""The notes in MEI's layers: their times, and their pitches under keys and accidentals."""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from xml.etree.ElementTree import Element

from torchphase.errors import InputError
from torchphase.io.scores.words import STEPS
from torchphase.score.written import WrittenNote, WrittenScore

ID = "{http://www.w3.org/XML/1998/namespace}id"
MOST_EVENTS = 300_000
"""Of notes and rests, again for each copy, repeat sign and octave sign."""

ACCIDENTALS = {
    **{"s": 1, "f": -1, "ss": 2, "x": 2, "ff": -2, "xs": 3, "sx": 3, "ts": 3, "tf": -3},
    **{"n": 0, "nf": -1, "ns": 1, "su": 1.5, "sd": 0.5, "fu": -0.5, "fd": -1.5, "nu": 0.5},
    **{"nd": -0.5, "1qf": -0.5, "3qf": -1.5, "1qs": 0.5, "3qs": 1.5},
}
_LONG = {"breve": 8.0, "long": 16.0, "maxima": 32.0}
_CHOICES = {"app": ("lem", "rdg"), "choice": ("corr", "reg", "expan"), "subst": ("add",)}
_EDITORIAL = {"lem", "rdg", "corr", "reg", "expan", "add", "sic", "orig", "abbr", "supplied"}
_EDITORIAL |= {"unclear", "restore", "damage"}
_BARS_BACK = {"mRpt": 1, "mRpt2": 2, "multiRpt": 0}
_NEAR = 1e-3
"""Quarter notes within which two times are one: time stamps are rounded."""


def readings(parent: Element) -> Iterator[Element]:
    """Its children, with the editor's choice in place of each set of variants."""
    for child in parent:
        if child.tag in _CHOICES:
            preferred = [one for tag in _CHOICES[child.tag] for one in child.findall(tag)]
            for chosen in [*preferred, *child][:1]:
                yield from readings(chosen)
        elif child.tag == "ossia":  # the regular staff or layer has a number
            regular = [one for one in child if one.tag in ("staff", "layer")]
            yield from sorted(regular, key=lambda one: "n" not in one.attrib)[:1]
        elif child.tag in _EDITORIAL:
            yield from readings(child)
        elif child.tag not in ("del", "annot"):
            yield child


@dataclass(eq=False)
class Staff:
    """What holds on a staff at the moment. ``meter`` and ``beat`` are in quarter notes."""

    part: int
    key: dict[str, float] = field(default_factory=dict)
    meter: float = 4.0
    beat: float = 1.0
    transposition: float = 0.0
    defaults: dict[str, str] = field(default_factory=dict)

    def copied(self, part: int) -> "Staff":
        return replace(self, part=part)

    def define(self, definition: Element) -> None:
        """From a definition's attributes, or from the signatures that are or lie in it."""
        given = dict(definition.attrib)
        for sign in (definition, *definition):
            if prefix := {"keySig": "key", "meterSig": "meter", "clef": "clef"}.get(sign.tag):
                given |= {f"{prefix}.{name}": value for name, value in sign.attrib.items()}
        if found := re.fullmatch(r"(\d+)([sf]?)", given.get("keysig") or given.get("key.sig", "")):
            steps, alter = ("fcgdaeb", 1) if found[2] == "s" else ("beadgcf", -1)
            self.key = dict.fromkeys(steps[: int(found[1])], alter)
        if signs := definition.findall("keySig/keyAccid") or definition.findall("keyAccid"):
            self.key = {one.get("pname", ""): ACCIDENTALS[one.get("accid", "n")] for one in signs}
        count, unit = {"common": ("4", "4"), "cut": ("2", "2")}.get(
            given.get("meter.sym", ""), ("", "")
        )
        if count := given.get("meter.count", count):
            self.beat = 4 / float(given.get("meter.unit", unit) or 4)
            self.meter = self.beat * sum(map(float, count.split("+")))
        self.transposition = float(given.get("trans.semi", self.transposition))
        kept = ("dur.default", "oct.default", "clef.shape")
        self.defaults = self.defaults | {name: given[name] for name in kept if name in given}


@dataclass
class Event:
    """A note. ``state`` is its staff as it then was, and ``octaves`` are semitones to add."""

    note: Element
    staff: Staff
    state: Staff
    bar: int
    start: float
    end: float
    tied: bool
    early: int = 0
    octaves: tuple[int, ...] = (0,)


class Layers:
    """Collects all staves' notes. Their pitches wait until ties and octave signs are known."""

    def __init__(self, root: Element, score: WrittenScore) -> None:
        self.score = score
        self.count = 0
        self.elements = {key: one for one in root.iter() if (key := one.get(ID))}
        self.by_id: dict[str, list[Event]] = defaultdict(list)
        self.events: dict[Staff, list[Event]] = defaultdict(list)
        self.tuplets: dict[str, tuple[float, str]] = {}
        self.pending: dict[Staff, tuple[int, int]] = {}

    def note_tuplets(self, marks: Sequence[Element]) -> None:
        for span in (mark for mark in marks if mark.tag == "tupletSpan"):
            ends = [span.get("startid", ""), *span.get("plist", "").split(), span.get("endid", "")]
            keys = [key.lstrip("#") for key in ends if key]
            self.tuplets |= {key: (_ratio(span), keys[-1]) for key in keys[:1]}

    def read(self, element: Element, staff: Staff, index: int) -> None:
        known = len(self.events[staff])
        bar = self.score.bars[index]
        back, until = self.pending.get(staff, (0, 0))
        if index < until:
            self._repeat(staff, index, back, 0.0, staff.meter, 0.0)
        for layer in readings(self._original(element)):
            if layer.tag == "staffDef":
                staff.define(layer)
            elif layer.tag == "layer":
                cursor = _Cursor(staff, index)
                self._walk(layer, cursor, 1.0)
                cursor.place_graces()
                bar.length = max(bar.length, cursor.now)
        self.events[staff][known:] = sorted(self.events[staff][known:], key=_place)

    def _count(self, events: int) -> None:
        self.count += events
        if self.count > MOST_EVENTS:
            raise InputError(f"has more than the limit of {MOST_EVENTS} notes and rests")

    def _walk(self, parent: Element, cursor: "_Cursor", scale: float, grace: bool = False) -> None:
        staff = cursor.staff
        for own in readings(self._original(parent)):
            self._count(1)
            element = self._original(own)
            if element.tag in ("note", "chord", "rest", "space"):
                self._sound(own, element, cursor, scale, grace or "grace" in element.attrib)
            elif element.tag == "barLine" and element.get("form", "").startswith("rpt"):
                label = self.score.bars[cursor.bar].label or cursor.bar + 1
                self.score.warnings.append(f"the repeat sign within bar {label} is ignored")
            elif element.tag == "multiRest":
                cursor.now += staff.meter * int(element.get("num", "1"))
            elif element.tag in ("keySig", "meterSig", "clef"):
                staff.define(element)
            elif element.tag in _BARS_BACK:
                back = _BARS_BACK[element.tag] or int(element.get("num", "1"))
                self.pending[staff] = back, cursor.bar + back
                cursor.now = self._repeat(staff, cursor.bar, back, 0.0, staff.meter, 0.0)
            elif element.tag in ("beatRpt", "halfmRpt"):
                beats = float(element.get("beatdef", "1")) * staff.beat
                size = beats if element.tag == "beatRpt" else staff.meter / 2
                cursor.now = self._repeat(staff, cursor.bar, 0, cursor.now - size, cursor.now, size)
            else:  # each of a fingered tremolo's two notes is written with the whole length
                factor = {"tuplet": _ratio(element), "fTrem": 0.5}.get(element.tag, 1.0)
                self._walk(element, cursor, scale * factor, grace or element.tag == "graceGrp")

    def _sound(
        self, own: Element, element: Element, cursor: "_Cursor", scale: float, grace: bool
    ) -> None:
        notes = (
            [element]
            if element.tag == "note"
            else [n for n in readings(element) if n.tag == "note"]
        )
        keys = [one.get(ID, "") for one in (own, *notes)]
        cursor.tuplet = next(
            (self.tuplets[key] for key in keys if key in self.tuplets), cursor.tuplet
        )
        scale *= _ratio(element) if scale == 1 and not cursor.tuplet[1] else cursor.tuplet[0]
        cursor.tuplet = (1.0, "") if cursor.tuplet[1] in keys else cursor.tuplet
        timed = next((one for one in (element, *notes) if "dur" in one.attrib), element)
        events = []
        state = replace(cursor.staff)
        for note in notes if element.get("cue") != "true" or grace else ():
            end = cursor.now + scale * cursor.length(note if "dur" in note.attrib else timed)
            tied = bool(re.search("[mt]", note.get("tie", "") + element.get("tie", "")))
            events.append(Event(note, cursor.staff, state, cursor.bar, cursor.now, end, tied))
            for key in {note.get(ID), own.get(ID)} - {None}:
                self.by_id[str(key)].append(events[-1])
        self.events[cursor.staff] += events
        if grace:
            cursor.graces.append(events)
        else:
            cursor.place_graces()
            cursor.now += scale * cursor.length(timed)

    def _repeat(
        self, staff: Staff, bar: int, back: int, start: float, end: float, later: float
    ) -> float:
        """Play again what lies between two places ``back`` bars before. Returns the copy's end."""
        own = self.events[staff]
        first = bisect_left(own, bar - back, key=lambda event: event.bar)
        copied = [
            e for e in own[first:] if e.bar == bar - back and start - _NEAR < e.start < end - _NEAR
        ]
        self._count(len(copied))
        own += [replace(e, bar=bar, start=e.start + later, end=e.end + later) for e in copied]
        return end + later

    def _original(self, element: Element) -> Element:
        key = element.get("copyof") or element.get("sameas", "")
        return (
            element
            if len(element) or "pname" in element.attrib
            else self.elements.get(key.lstrip("#"), element)
        )

    def between(
        self, staves: Sequence[Staff], first: tuple[int, float], last: tuple[int, float]
    ) -> list[Event]:
        """The notes that start from one bar and place to another."""
        low, high = (first[0], first[1] - _NEAR), (last[0], last[1] + _NEAR)
        lists = (self.events[staff] for staff in staves)
        found = [
            e
            for own in lists
            for e in own[bisect_left(own, low, key=_place) : bisect_right(own, high, key=_place)]
        ]
        self._count(len(found))
        return found

    def write_notes(self) -> None:
        """An accidental holds for its step and octave to the end of the bar, and along a tie."""
        for staff, events in self.events.items():
            latest: dict[tuple[str, int], float] = {}
            in_bar: dict[tuple[int, str, int], float] = {}
            for event in events:
                note, state = event.note, event.state
                step = note.get("pname.ges") or note.get("pname")
                if step not in STEPS or state.defaults.get("clef.shape") == "perc":
                    self.score.unpitched[staff.part] += 1
                    continue
                octave = int(
                    note.get("oct.ges") or note.get("oct") or state.defaults.get("oct.default", "4")
                )
                written, sounding = (
                    next(
                        (
                            ACCIDENTALS[one.attrib[name]]
                            for one in note.iter()
                            if name in one.attrib
                        ),
                        None,
                    )
                    for name in ("accid", "accid.ges")
                )
                if written is not None:
                    in_bar[event.bar, step, octave] = written
                usual = in_bar.get((event.bar, step, octave), state.key.get(step, 0))
                usual = (
                    latest.get((step, octave), usual) if event.tied and written is None else usual
                )
                latest[step, octave] = alter = usual if sounding is None else sounding
                pitch = 12 * (octave + 1) + STEPS[step] + alter + state.transposition
                self.score.bars[event.bar].notes += [
                    WrittenNote(
                        event.start, event.end, pitch + shift, staff.part, event.tied, event.early
                    )
                    for shift in event.octaves
                ]


@dataclass
class _Cursor:
    """The place in one layer. ``tuplet`` is the ratio of a span, and the id of its last note."""

    staff: Staff
    bar: int
    now: float = 0.0
    value: str = ""
    tuplet: tuple[float, str] = (1.0, "")
    graces: list[list[Event]] = field(default_factory=list)

    def length(self, element: Element) -> float:
        """Without a ``dur``, it has the staff's default or else that of the note before."""
        self.value = (
            element.get("dur") or self.staff.defaults.get("dur.default") or self.value or "4"
        )
        dots = int(element.get("dots") or len(element.findall("dot")))
        return (_LONG.get(self.value) or 4 / float(self.value)) * (2 - 0.5**dots)

    def place_graces(self) -> None:
        for place, chord in enumerate(self.graces):
            for event in chord:
                event.early = len(self.graces) - place
        self.graces = []


def _ratio(element: Element) -> float:
    """By default a tuplet takes the time of the next lower power of 2, and a duplet that of 3."""
    count = int(element.get("num") or 1)
    usual = 3 if count in (2, 4) else 2 ** (count.bit_length() - 1)
    return int(element.get("numbase") or usual) / count


def _place(event: Event) -> tuple[int, float]:
    return event.bar, event.start
