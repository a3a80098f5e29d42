"""The structure of MEI 3 to 5 in common notation: staves, sections, bars and their marks."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from torchphase.errors import InputError
from torchphase.io.scores.mei_layers import ID, Event, Layers, Staff, readings
from torchphase.io.scores.words import mark_jumps, numbers_in, tempo_in
from torchphase.score.notes import MAX_PARTS
from torchphase.score.repeats import Jump
from torchphase.score.written import DAMPER, SOSTENUTO, Pedal, Tempo, WrittenScore

_REPEAT_MARKS = {
    "daCapo": ("da_capo", Jump()),
    "dalSegno": ("dal_segno", Jump()),
    "segno": ("segno", ""),
    "coda": ("coda", ""),
    "fine": ("fine", True),
}
_PEDALLING = {"down": [True], "up": [False], "bounce": [False, True], "half": [True]}
_OCTAVES = {"8": 12, "15": 24, "22": 36}


def read_mei(root: Element) -> WrittenScore:
    movements = root.findall("music//score")
    if not movements:
        raise InputError("is MEI without a score; separate parts and mensural music are not read")
    reader = _Reader(root)
    for movement in movements:
        first = len(reader.score.bars)
        reader.read(movement)
        for bar in reader.score.bars[first : first + 1]:
            bar.movement = True
    return reader.finished(root)


class _Reader:
    def __init__(self, root: Element) -> None:
        self.score = WrittenScore()
        self.staves: dict[str, Staff] = {}
        self.common = Staff(0)
        self.layers = Layers(root, self.score)
        self.marks: list[tuple[int, Element, float]] = []
        self.spans: dict[str, range] = {}
        self.tempo: Tempo | None = None
        self.forward = False

    def read(self, parent: Element, endings: frozenset[int] = frozenset()) -> None:
        for element in readings(parent):
            first = len(self.score.bars)
            if element.tag in ("scoreDef", "staffDef"):
                self._define(element)
            elif element.tag == "measure":
                self._read_measure(element, endings)
            elif element.tag == "ending":
                self.read(element, numbers_in(element.get("n") or element.get("label", "")))
            else:
                self.read(element, endings)
            self.spans[element.get(ID, "")] = range(first, len(self.score.bars))

    def _define(self, definition: Element, player: int | None = None) -> None:
        """``player`` is the part of all staves within, as of a piano."""
        label = definition.get("label") or "".join(
            text for one in definition.findall("label") for text in one.itertext()
        )
        if definition.tag == "staffGrp":
            named = any(
                s.get("label") or s.find("label") is not None for s in definition.iter("staffDef")
            )
            braced = (
                definition.get("symbol") == "brace"
                or definition.find("grpSym[@symbol='brace']") is not None
            )
            count = sum(s.get("n", "1") not in self.staves for s in definition.iter("staffDef"))
            if player is None and count and not named and count <= 3 and (label or braced):
                player = self._new_part(label)
        elif definition.tag == "staffDef":
            self._staff(definition.get("n", "1"), label, player).define(definition)
        else:
            for staff in (self.common, *self.staves.values()):
                staff.define(definition)
        self.tempo = _tempo(definition, "", self.common) or self.tempo
        for child in readings(definition):
            if child.tag in ("staffGrp", "staffDef"):
                self._define(child, player)

    def _staff(self, number: str, label: str = "", player: int | None = None) -> Staff:
        if number not in self.staves:
            part = self._new_part(label) if player is None else player
            self.staves[number] = self.common.copied(part)
        return self.staves[number]

    def _new_part(self, name: str) -> int:
        if len(self.score.parts) == MAX_PARTS:
            raise InputError(f"has more than the limit of {MAX_PARTS} parts")
        self.score.parts.append(name)
        return len(self.score.parts) - 1

    def _read_measure(self, measure: Element, endings: frozenset[int]) -> None:
        index = len(self.score.bars)
        bar = self.score.bar(index)
        left = measure.get("left")
        right = measure.get("right")
        bar.label = measure.get("n", "")[:20]
        bar.endings = endings
        bar.forward = self.forward or left in ("rptstart", "rptboth")
        bar.times = 2 * (right in ("rptend", "rptboth"))
        if index and left in ("rptend", "rptboth"):
            self.score.bars[index - 1].times = 2
        bar.tempi = {0.0: self.tempo} if self.tempo else {}
        self.forward = right in ("rptstart", "rptboth")
        self.tempo = None
        children = list(readings(measure))
        self.layers.note_tuplets(children)
        places = iter(range(1, len(children) + 1))
        for element in children:
            if element.tag == "staff":
                staff = self._staff(element.get("n") or str(next(places)))
                self.layers.read(element, staff, index)
            elif element.tag in ("scoreDef", "staffDef"):
                self._define(element)
            else:
                self.marks.append(
                    (index, element, next(iter(self.staves.values()), self.common).beat)
                )
        bar.length = bar.length or next(iter(self.staves.values()), self.common).meter

    def finished(self, root: Element) -> WrittenScore:
        for index, mark, beat in self.marks:
            self._apply(mark, index, beat)
        self.layers.write_notes()
        if root.find("music//expansion[@plist]") is not None:
            self.score.order = self._expanded(root)
        return self.score

    def _expanded(self, root: Element) -> Iterator[int]:
        """An expansion lists the order of its section's content. The first of several counts."""
        position = 0
        for section in root.iterfind("music//*[expansion]"):
            keys = section.findall("expansion")[0].get("plist", "").split()
            spans = [self.spans.get(key.lstrip("#"), range(0)) for key in keys]
            if any(spans) and (first := min(span[0] for span in spans if span)) >= position:
                yield from range(position, first)
                yield from (index for span in spans for index in span)
                position = max(span.stop for span in spans)
        yield from range(position, len(self.score.bars))

    def _apply(self, mark: Element, index: int, beat: float) -> None:
        bar = self.score.bars[index]
        text = _text(mark)
        start, end = (
            self.layers.by_id.get(mark.get(k, "").lstrip("#"), []) for k in ("startid", "endid")
        )
        at = start[0].start if start else max(float(mark.get("tstamp") or 1) - 1, 0) * beat
        numbers = mark.get("staff", "").split()
        staves = (
            [start[0].staff] if start else [self.staves[n] for n in numbers if n in self.staves]
        )
        if mark.tag in ("tempo", "dir", "repeatMark"):
            if tempo := _tempo(mark, text, self.common):
                bar.tempi[at] = tempo
            said = mark_jumps(text, bar)
            if not said and mark.get("func") in _REPEAT_MARKS:
                setattr(bar, *_REPEAT_MARKS[mark.attrib["func"]])
        elif mark.tag == "pedal" and mark.get("func") not in ("soft", "silent"):
            kind = SOSTENUTO if mark.get("func") == "sostenuto" else DAMPER
            part = staves[0].part if staves else 0
            bar.pedals += [
                Pedal(at, down, part, kind) for down in _PEDALLING.get(mark.get("dir", ""), ())
            ]
        elif mark.tag in ("tie", "octave"):
            bars, beats = re.fullmatch(r"(?:(\d+)m\s*\+\s*)?(.*)", mark.get("tstamp2", "")).groups()  # type: ignore[union-attr]
            last = (
                (index + int(bars or 0), (float(beats) - 1) * beat)
                if beats
                else (index, bar.length)
            )
            last = (end[0].bar, end[0].start) if end else last
            if mark.tag == "octave":
                _shift(self.layers.between(staves, (index, at), last), mark)
            else:
                for event in end or self.layers.between(staves, last, last):
                    event.tied = True


def _shift(events: list[Event], sign: Element) -> None:
    """An octave sign moves the notes under it, or with ``coll`` doubles them."""
    shift = _OCTAVES.get(sign.get("dis", "8"), 0) * (-1 if sign.get("dis.place") == "below" else 1)
    for event in events:
        if "coll" in sign.attrib:
            event.octaves = (0, shift)
        elif "oct.ges" not in event.note.attrib:
            event.octaves = (shift,)


def _tempo(element: Element, text: str, staff: Staff) -> Tempo | None:
    if beats := float(element.get("midi.bpm") or 0):
        return Tempo(beats)
    if microseconds := float(element.get("midi.mspb") or 0):
        return Tempo(6e7 / microseconds)
    if count := float(element.get("mm") or 0):
        beat = 4 / float(element.attrib["mm.unit"]) if "mm.unit" in element.attrib else staff.beat
        return Tempo(count * beat * (2 - 0.5 ** int(element.get("mm.dots") or 0)))
    return tempo_in(text)


def _text(mark: Element) -> str:
    """With each SMuFL symbol as its character, or else by its name."""
    for symbol in mark.iter("symbol"):
        code = symbol.get("glyph.num")
        name = symbol.get("glyph.name", "")
        symbol.text = chr(int(code[2:], 16)) if code else f"<sym>{name}</sym>"
    return "".join(mark.itertext())
