"""The notes of MusicXML 4.0, partwise or timewise."""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element

from torchphase.errors import InputError
from torchphase.io.scores.musicxml_marks import (
    ends_at_its_place,
    read_endings,
    read_jumps,
    read_playback,
)
from torchphase.io.scores.words import STEPS, numbers_in
from torchphase.score.notes import MAX_PARTS
from torchphase.score.written import Bar, WrittenNote, WrittenScore

HARMONICS = {12: 12, 7: 19, 5: 24, 4: 28, 9: 28, 3: 31}
"""Semitones from a stopped note up to the harmonic, by those up to the point that is touched."""


def read_musicxml(root: Element) -> WrittenScore:
    listed = root.findall("part-list/score-part")
    names = {part.get("id"): part.findtext("part-name") or "" for part in listed}
    score = WrittenScore()
    meters: dict[int, float] = {}
    if len(parts := list(_parts(root))) > MAX_PARTS:
        raise InputError(f"has more than the limit of {MAX_PARTS} parts")
    cuts = _inner_repeats([measures for _, measures in parts])
    score.bar(sum(map(len, cuts.values())))  # too many are refused before the work
    for number, (key, measures) in enumerate(parts):
        by_place = listed[number].findtext("part-name", "") if number < len(listed) else ""
        score.parts.append(names.get(key, by_place) if key else by_place)
        reader = _Part(score, number)
        pieces = list(_split(measures, cuts)) if cuts else measures
        score.bar(max(len(pieces) - 1, 0))
        for index, (measure, bar) in enumerate(zip(pieces, score.bars, strict=False)):
            reader.read(measure, bar)
            read_jumps(measure, score, index)
            meters.setdefault(index, reader.meter)
            bar.label = bar.label or measure.get("number", "")[:20]
            bar.length = float(measure.get("cut-at", bar.length))
        read_endings(pieces, score.bars)
    del score.bars[len(meters) :]
    before = 0
    for index, bar in enumerate(score.bars):
        bar.length = bar.length or meters[index]
        if bar.label.isdecimal():  # the halves of a divided bar may be numbered as X1
            bar.movement, before = int(bar.label) <= 1 < before, int(bar.label)
    return score


def _parts(root: Element) -> Iterator[tuple[str | None, list[Element]]]:
    """Each part's id and measures."""
    if root.tag == "score-partwise":
        yield from ((part.get("id"), part.findall("measure")) for part in root.iterfind("part"))
        return
    parts: dict[str | int, list[Element]] = defaultdict(list)
    for measure in root.iterfind("measure"):
        for place, part in enumerate(measure.iterfind("part")):
            parts[part.get("id") or place].append(part)
            part.set("number", measure.get("number", ""))
    yield from ((key if isinstance(key, str) else None, own) for key, own in parts.items())


def _places(measures: Sequence[Element]) -> Iterator[tuple[list[tuple[float, Element]], float]]:
    """Each measure's elements with their places in quarter notes, and its length."""
    divisions = 1.0
    for measure in measures:
        timed = []
        now = 0.0
        last = 0.0
        end = 0.0
        for element in measure:
            divisions = float(element.findtext("divisions") or divisions)
            length = float(element.findtext("duration") or 0) / divisions
            if element.tag in ("backup", "forward"):
                now += length if element.tag == "forward" else -length
            else:
                if element.find("chord") is None:
                    last = now
                    now += length * (element.tag == "note")
                timed.append((round(last, 9), element))
            end = max(end, now)
        yield timed, round(end, 9)


def _inner_repeats(parts: Sequence[Sequence[Element]]) -> dict[int, set[float]]:
    """By a measure's index, the places of the repeat signs within it, in any part."""
    cuts: dict[int, set[float]] = defaultdict(set)
    for measures in parts:
        lines = (line for measure in measures for line in measure.findall("barline"))
        inner = {x for x in lines if x.get("location") == "middle" and x.find("repeat") is not None}
        for index, (timed, end) in enumerate(_places(measures) if inner else ()):
            cuts[index] |= {at for at, element in timed if element in inner and 0 < at < end}
    return cuts


def _split(measures: Sequence[Element], cuts: Mapping[int, set[float]]) -> Iterator[Element]:
    """A repeat sign in the middle of a measure makes two bars of it, in every voice and part."""
    for number, (measure, (timed, _)) in enumerate(zip(measures, _places(measures), strict=True)):
        if not cuts.get(number):
            yield measure
            continue
        starts = [0.0, *sorted(cuts[number])]
        pieces = [Element("measure", measure.attrib) for _ in starts]
        for piece, start, end in zip(pieces, starts, starts[1:], strict=False):
            piece.set("cut-at", str(end - start))
        for at, element in timed:
            closes = element.find("repeat[@direction='backward']") is not None
            closes |= ends_at_its_place(element)
            index = max((bisect_left if closes else bisect_right)(starts, at) - 1, 0)
            element.set("start", str(at - starts[index]))
            pieces[index].append(element)
        yield from pieces


class _Part:
    """Reads one part, measure by measure. Transpositions and clefs go by staff, or "" for all."""

    def __init__(self, score: WrittenScore, number: int) -> None:
        self.score = score
        self.number = number
        self.divisions = 1.0
        self.meter = 0.0
        self.transpositions: dict[str, list[float]] = {"": [0.0]}
        self.drum_staves: set[str] = set()

    def read(self, measure: Element, bar: Bar) -> None:
        now = 0.0
        graces: list[list[WrittenNote]] = []
        for element, chord in _chords(measure):
            if start := element.get("start"):
                now = float(start)
            length = float(element.findtext("duration") or 0) / self.divisions
            if element.tag == "note" and element.find("grace") is not None:
                graces.append(self._sounding(chord, now))
                continue
            if element.tag in ("note", "backup", "forward"):
                bar.notes += _before_the_beat(graces)
                bar.notes += self._sounding(chord, now) if element.tag == "note" else []
                now = max(0, now + (-length if element.tag == "backup" else length))
                graces = []
                bar.length = max(bar.length, now)
            elif element.tag == "attributes":
                self._read_attributes(element)
            elif element.tag in ("direction", "sound"):
                offset = element.findtext(".//sound/offset") or element.findtext(
                    "offset" if element.tag == "sound" else "offset[@sound='yes']"
                )
                read_playback(element, bar, now + float(offset or 0) / self.divisions, self.number)
        bar.notes += _before_the_beat(graces)

    def _read_attributes(self, attributes: Element) -> None:
        self.divisions = float(attributes.findtext("divisions") or self.divisions)
        if (time := attributes.find("time[beats]")) is not None:
            pairs = zip(time.iterfind("beats"), time.iterfind("beat-type"), strict=False)
            self.meter = sum(
                4 * sum(map(int, re.findall(r"\d+", beats.text or ""))) / float(unit.text or "")
                for beats, unit in pairs
            )
        for clef in attributes.iterfind("clef"):
            drums = clef.findtext("sign", "").strip() == "percussion"
            (self.drum_staves.add if drums else self.drum_staves.discard)(clef.get("number", "1"))
        for transpose in attributes.iterfind("transpose"):
            if not (staff := transpose.get("number", "")):
                self.transpositions.clear()
            shift = 12 * float(transpose.findtext("octave-change") or 0)
            shift += float(transpose.findtext("chromatic") or 0)
            doubles = (12 if one.get("above") == "yes" else -12 for one in transpose.iter("double"))
            self.transpositions[staff] = [shift, *(shift + octave for octave in doubles)]

    def _sounding(self, chord: list[Element], start: float) -> list[WrittenNote]:
        """Cue notes are printed for orientation, and not played."""
        pitched = []
        for note in (note for note in chord if note.find("cue") is None):
            staff = (note.findtext("staff") or "1").strip()
            pitch = note.find("pitch")
            if pitch is not None and staff not in self.drum_staves:
                step = STEPS[pitch.findtext("step", "").strip().lower()]
                height: float = 12 * (int(pitch.findtext("octave", "")) + 1) + step
                pitched.append((height + float(pitch.findtext("alter") or 0), note, staff))
            elif pitch is not None or note.find("unpitched") is not None:
                self.score.unpitched[self.number] += 1
        notes = []
        for height, note, staff in self._with_harmonics(pitched):
            end = start + float(note.findtext("duration") or 0) / self.divisions
            ties = (*note.findall("tie"), *note.iter("tied"))
            tied = any(tie.get("type") in ("stop", "continue") for tie in ties)
            turns = (
                numbers_in(note.attrib["time-only"]) if "time-only" in note.attrib else frozenset()
            )
            for shift in self.transpositions.get(staff) or self.transpositions.get("", [0.0]):
                notes.append(WrittenNote(start, end, height + shift, self.number, tied, 0, turns))
        return notes

    def _with_harmonics(
        self, chord: list[tuple[float, Element, str]]
    ) -> list[tuple[float, Element, str]]:
        """A stopped note and the point that is touched above it sound as one harmonic."""
        roles = [_role(note) for _, note, _ in chord]
        if len(chord) == 2 and not {"touching", "sounding"} & {*roles}:
            marked = any(note.find(".//artificial") is not None for _, note, _ in chord)
            roles[chord[0][0] < chord[1][0]] = "touching" * marked
        if not any(roles):
            return chord
        if "sounding" in roles:
            return [one for one, role in zip(chord, roles, strict=True) if role in ("", "sounding")]
        touched = [one for one, role in zip(chord, roles, strict=True) if role == "touching"]
        sounding = [one for one in chord if one not in touched]
        for height, note, staff in touched:
            stopped = [one for one in sounding if height - one[0] in HARMONICS]
            if base := max(stopped, key=lambda one: one[0], default=None):
                sounding[sounding.index(base)] = (
                    base[0] + HARMONICS[int(height - base[0])],
                    *base[1:],
                )
            else:
                sounding.append((height, note, staff))
                name = self.score.parts[self.number]
                self.score.warnings.append(
                    f"{name!r} has harmonics that name no string or stopped note, "
                    "which are read at their written pitch"
                )
        return sounding


def _chords(measure: Element) -> list[tuple[Element, list[Element]]]:
    """Each element, and for a note all of its chord, whose other notes do not come again."""
    found: list[tuple[Element, list[Element]]] = []
    chord: list[Element] = []
    for element in measure:
        if element.tag == "note" and chord and element.find("chord") is not None:
            chord.append(element)
        else:
            chord = [element] if element.tag == "note" else chord
            found.append((element, chord))
    return found


def _before_the_beat(graces: list[list[WrittenNote]]) -> Iterator[WrittenNote]:
    for place, chord in enumerate(graces):
        yield from (note._replace(early=len(graces) - place) for note in chord)


def _role(note: Element) -> str:
    """What a note of a harmonic stands for. A diamond alone is the usual sign of the touch."""
    for mark in note.iterfind("notations/technical/harmonic/*"):
        if mark.tag.endswith("-pitch"):
            return mark.tag.removesuffix("-pitch")
    return "touching" if (note.findtext("notehead") or "").strip() == "diamond" else ""
