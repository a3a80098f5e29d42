"""What partitura does not take from MusicXML: transposition, the repeats' counts, and jumps."""

import re
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement

from torchphase.errors import InputError
from torchphase.score.repeats import Bar

QUARTERS = {"breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": 0.5, "16th": 0.25}
_WORDS = {
    "da_capo": r"D\.\s?C\b.*|da capo.*",
    "dal_segno": r"D\.\s?S\b.*|dal segno.*",
    "to_coda": r"(to|al) coda.*",
    "fine": r"fine\.?",
}
_SOUNDS = {"dacapo": "da_capo", "dalsegno": "dal_segno", "tocoda": "to_coda"}
_SOUNDS |= {name: name for name in ("segno", "coda", "fine")}
_NOTE_CONTENT = {
    "grace",
    "chord",
    "pitch",
    "unpitched",
    "rest",
    "duration",
    "tie",
    "voice",
    "staff",
}


@dataclass
class Marks:
    """Notes are known by the ids that `simplify` gives them.

    Attributes:
        bars: The signs of all parts together.
        shifts: Semitones from a note's written step to its sound.
        tied: The notes that continue an earlier one.
    """

    bars: list[Bar] = field(default_factory=list)
    shifts: dict[str, float] = field(default_factory=dict)
    tied: set[str] = field(default_factory=set)


def simplify(root: Element) -> Marks:
    """Take the marks out of a score, and leave it partwise with only its notes and tempi."""
    if root.tag == "score-timewise":
        _make_partwise(root)
    marks, listed = Marks(), {part.get("id") for part in root.iterfind("part-list/score-part")}
    for part in root.iterfind("part"):
        if part.get("id") not in listed:
            raise InputError(f"is a damaged score: its list of parts lacks {part.get('id')!r}")
        measures, transpositions = part.findall("measure"), {"": 0.0}
        marks.bars += [Bar() for _ in measures[len(marks.bars) :]]
        _read_endings(measures, marks.bars)
        for measure, bar in zip(measures, marks.bars, strict=False):
            _read_signs(measure, bar)
            kept = [_simple(element, transpositions, marks) for element in measure]
            measure[:] = [element for element in kept if element is not None]
    codas = [bar for bar in marks.bars if bar.coda]
    if len(codas) > 1 and not any(bar.to_coda for bar in marks.bars):
        codas[0].coda, codas[0].to_coda = False, True
    return marks


def _make_partwise(root: Element) -> None:
    parts: dict[str, Element] = {}
    for measure in root.findall("measure"):
        root.remove(measure)
        for part in measure.iterfind("part"):
            if (key := part.get("id", "")) not in parts:
                parts[key] = SubElement(root, "part", id=key)
            SubElement(parts[key], "measure", measure.attrib).extend(part)
    root.tag = "score-partwise"


def _read_endings(measures: list[Element], bars: list[Bar]) -> None:
    numbers: frozenset[int] = frozenset()
    for measure, bar in zip(measures, bars, strict=False):
        endings = measure.findall("barline/ending")
        for ending in endings:
            written = ending.get("number") or ending.text or ""
            spans = re.findall(r"(\d{1,3})(?:\.?\s*[-–]\s*(\d{1,3}))?", written)
            numbers = (
                frozenset(n for a, b in spans for n in range(int(a), int(b or a) + 1)) or numbers
            )
        bar.endings |= numbers
        closed = measure.find("barline/repeat[@direction='backward']") is not None
        if closed or any(ending.get("type") != "start" for ending in endings):
            numbers = frozenset()


def _read_signs(measure: Element, bar: Bar) -> None:
    for repeat in measure.iterfind("barline/repeat"):
        if repeat.get("direction") == "forward":
            bar.forward = True
        else:
            bar.times = max(bar.times, int(repeat.get("times") or 2))
    signs = {
        sign
        for sound in measure.iter("sound")
        for key, sign in _SOUNDS.items()
        if sound.get(key, "no") != "no"
    }
    if not signs:  # signs that are only printed
        words = [(words.text or "").strip() for words in measure.iter("words")]
        signs = {s for s, form in _WORDS.items() if any(re.fullmatch(form, w, re.I) for w in words)}
        signs = signs or {s for s in ("segno", "coda") if measure.find(f".//{s}") is not None}
    for sign in signs:
        setattr(bar, sign, True)


def _simple(element: Element, transpositions: dict[str, float], marks: Marks) -> Element | None:
    """A measure's element as partitura should see it. ``transpositions`` go by staff."""
    if element.tag in ("direction", "sound"):
        return Element("sound", tempo=str(tempo)) if (tempo := _tempo(element)) else None
    if element.tag == "attributes":
        for transpose in element.iterfind("transpose"):
            if not (staff := transpose.get("number", "")):
                transpositions.clear()
            octaves, semitones = (
                float(transpose.findtext(k) or 0) for k in ("octave-change", "chromatic")
            )
            transpositions[staff] = 12 * octaves + semitones
        element[:] = element.findall("divisions")
    elif element.tag == "note":
        return _simple_note(element, transpositions, marks)
    elif element.tag not in ("backup", "forward"):
        return None
    return _with_whole_numbers(element)


def _simple_note(note: Element, transpositions: dict[str, float], marks: Marks) -> Element | None:
    if note.find("cue") is not None:  # printed for orientation, and not played
        if note.find("chord") is not None or note.find("grace") is not None:
            return None
        note.tag = "forward"
    note.attrib = {"id": (name := f"n{len(marks.shifts)}")}
    staff = (note.findtext("staff") or "1").strip()
    alter = float(note.findtext("pitch/alter") or 0)
    marks.shifts[name] = alter + transpositions.get(staff, transpositions.get("", 0.0))
    if any(
        tie.get("type") in ("stop", "continue") for tie in note.iter() if tie.tag in ("tie", "tied")
    ):
        marks.tied.add(name)
    note[:] = [child for child in note if child.tag in _NOTE_CONTENT - {"tie"}]
    for pitch in note.iterfind("pitch"):
        pitch[:] = [child for child in pitch if child.tag != "alter"]
    return _with_whole_numbers(note)


def _with_whole_numbers(element: Element) -> Element:
    """The standard allows decimal durations, which partitura reads as none."""
    for child in element:
        if child.tag in ("duration", "divisions"):
            child.text = str(round(1000 * float(child.text or "")))
    return element


def _tempo(element: Element) -> float | None:
    """Quarter notes a minute, as they sound or else as they are printed."""
    for sound in element.iter("sound"):
        if float(sound.get("tempo") or 0) > 0:
            return float(sound.attrib["tempo"])
    for mark in element.iter("metronome"):
        if count := re.search(r"\d+(\.\d+)?", mark.findtext("per-minute") or ""):
            dotted = 2 - 0.5 ** len(mark.findall("beat-unit-dot"))
            return (
                float(count[0]) * QUARTERS.get(mark.findtext("beat-unit", "").strip(), 1) * dotted
            )
    return None
