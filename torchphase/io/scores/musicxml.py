"""The notes of MusicXML 4.0, partwise or timewise."""

import re
from collections import defaultdict
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from torchphase.errors import InputError
from torchphase.io.scores.musicxml_marks import read_endings, read_jumps, read_playback
from torchphase.io.scores.words import STEPS, numbers_in
from torchphase.score.notes import MAX_PARTS
from torchphase.score.written import Bar, WrittenNote, WrittenScore

HARMONICS = {12: 12, 7: 19, 5: 24, 4: 28, 9: 28, 3: 31}
"""Semitones from a stopped note up to the harmonic, by those up to the point that is touched."""


def read_musicxml(root: Element) -> WrittenScore:
    listed = root.findall("part-list/score-part")
    names = {part.get("id"): part.findtext("part-name") or "" for part in listed}
    score, meters = WrittenScore(), dict[int, float]()
    for number, (key, measures) in enumerate(_parts(root)):
        if number >= MAX_PARTS:
            raise InputError(f"has more than the limit of {MAX_PARTS} parts")
        by_place = listed[number].findtext("part-name", "") if number < len(listed) else ""
        score.parts.append(names.get(key, by_place) if key else by_place)
        reader, pieces = _Part(score, number), list[Element]()
        for measure in measures:
            pieces += _split_at_bar_lines(measure)
            score.bar(len(pieces) - 1)
        for index, (measure, bar) in enumerate(zip(pieces, score.bars, strict=False)):
            reader.read(measure, bar)
            read_jumps(measure, score, index)
            meters.setdefault(index, reader.meter)
            bar.label = bar.label or measure.get("number", "")[:20]
        read_endings(pieces, score.bars)
    del score.bars[len(meters) :]
    for index, bar in enumerate(score.bars):
        bar.length = bar.length or meters[index]
        before = score.bars[index - 1].label if index else ""
        bar.movement = bar.label in ("0", "1") and before.isdecimal() and int(before) > 1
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


def _split_at_bar_lines(measure: Element) -> list[Element]:
    """A repeat sign in the middle of a measure makes two bars of it, in every voice."""
    if measure.find("barline[@location='middle']/repeat") is None:
        return [measure]
    timed, now, last = [], 0.0, 0.0
    for element in measure:
        length = float(element.findtext("duration") or 0)
        if element.tag in ("backup", "forward"):
            now += length if element.tag == "forward" else -length
            continue
        if element.find("chord") is None:
            last, now = now, now + length * (element.tag == "note")
        timed.append((last, element))
    signs = (at for at, one in timed if one.get("location") == "middle" and len(one))
    cuts = [0.0, *sorted({at for at in signs if 0 < at < max(place for place, _ in timed) + 1e-9})]
    pieces = [Element("measure", measure.attrib) for _ in cuts]
    for at, element in timed:
        closes = element.find("repeat[@direction='backward']") is not None
        index = max(sum(cut < at if closes else cut <= at for cut in cuts) - 1, 0)
        element.set("start", str(at - cuts[index]))
        pieces[index].append(element)
    return pieces


class _Part:
    """Reads one part, measure by measure. Transpositions and clefs go by staff, or "" for all."""

    def __init__(self, score: WrittenScore, number: int) -> None:
        self.score, self.number = score, number
        self.divisions, self.meter = 1.0, 0.0
        self.transpositions: dict[str, list[float]] = {"": [0.0]}
        self.drum_staves: set[str] = set()

    def read(self, measure: Element, bar: Bar) -> None:
        now, graces = 0.0, list[list[WrittenNote]]()
        for element, chord in _chords(measure):
            if start := element.get("start"):
                now = float(start) / self.divisions
            length = float(element.findtext("duration") or 0) / self.divisions
            if element.tag == "note" and element.find("grace") is not None:
                graces.append(self._sounding(chord, now))
                continue
            if element.tag in ("note", "backup", "forward"):
                bar.notes += _before_the_beat(graces)
                bar.notes += self._sounding(chord, now) if element.tag == "note" else []
                now, graces = max(0, now + (-length if element.tag == "backup" else length)), []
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
            staff, pitch = (note.findtext("staff") or "1").strip(), note.find("pitch")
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
    found, chord = list[tuple[Element, list[Element]]](), list[Element]()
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
