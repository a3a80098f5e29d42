"""The notes of a Humdrum file's ``**kern`` spines (Huron, 1999), which hold sounding pitches."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import islice

from torchphase.errors import InputError, blaming
from torchphase.io.scores.words import STEPS, mark_jumps, numbers_in, tempo_in
from torchphase.score.instruments import instrument_named
from torchphase.score.notes import MAX_PARTS
from torchphase.score.written import Bar, Pedal, Tempo, WrittenNote, WrittenScore

INSTRUMENT_CODES = {
    **{"violn": "violin", "cbass": "double bass", "flt": "flute", "picco": "piccolo"},
    **{"clars": "clarinet", "clar": "clarinet", "fagot": "bassoon", "cor": "horn"},
    **{"tromp": "trumpet", "tromb": "trombone", "cangl": "cor anglais", "cemba": "harpsichord"},
    **{"guitr": "guitar", "forte": "piano", "vox": "voice", "soprn": "soprano"},
    **{"calto": "alto", "barit": "baritone"},
}
"""Those of Humdrum's codes that are not plain names."""

FINEST_DIVISION = 10**18
"""Of a quarter note, that all durations together may need."""

_DURATION = re.compile(r"(\d{1,9})(?:%(\d{1,9}))?")
_UNPITCHED = re.compile(r"[^TtMmWwS$O]*R[^TtMmWwS$O]*")
"""Beside an ornament, an R says that it ends with a turn."""

_PITCH = re.compile(r"([a-gA-G])\1*")


@dataclass
class _Spine:
    """``track`` counts the kern spines as they start, and is None for any other kind."""

    track: int | None
    end: Fraction = Fraction(0)
    graces: tuple[tuple[float, ...], ...] = ()


def read_kern(text: str, most: int) -> WrittenScore:
    if next(islice(re.finditer(r"[^\s.]+", text), 2 * most, None), None):
        raise InputError(f"has more than the limit of {most} notes")
    reader = _Reader()
    for number, line in enumerate(re.split(r"\r\n?|\n", text.rstrip("\0\x1a")), 1):
        if line := line.strip():
            with blaming(f"row {number}"):
                reader.read(line)
    return reader.finished()


class _Reader:
    def __init__(self) -> None:
        self.score = WrittenScore()
        self.spines: list[_Spine] = []
        self.bar = self.score.bar(0)
        self.now = self.bar_start = Fraction(0)
        self.tracks: list[dict[str, str]] = []
        self.sections = defaultdict[str, list[int]](list)
        self.section = ""
        self.expansion: list[str] = []

    def read(self, line: str) -> None:
        if line.startswith("!"):
            self._read_comment(line)
            return
        if not self.spines and not line.startswith("**"):  # a title
            return
        tokens = [token.strip() for token in re.split(r"\t+", line) if token.strip()]
        if len(tokens) != len(self.spines) and not (tokens[0][0] == "*" and '"' in line):
            tokens = line.split()  # typed with spaces
        self.spines = self.spines or [_Spine(None) for _ in tokens]
        if len(tokens) != len(self.spines):
            raise InputError(f"has {len(tokens)} fields, where there are {len(self.spines)} spines")
        pairs = list(zip(self.spines, tokens, strict=True))
        if line.startswith("*"):
            self._read_interpretations(pairs)
        elif line.startswith("="):
            self._read_bar_line(next((t for spine, t in pairs if spine.track is not None), ""))
        else:
            self._read_data([(s, t) for s, t in pairs if s.track is not None and t != "."])

    def _read_comment(self, line: str) -> None:
        """Words stand in a movement's designation, and in the layout's parameters."""
        for text in re.findall(r"^!!!OMD\s*:(.*)|LO:TX[^\t]*?:t=([^:\t]*)", line):
            if tempo := tempo_in("".join(text)):
                self.bar.tempi.setdefault(self._at(), tempo)
            mark_jumps("".join(text), self.bar)

    def _read_interpretations(self, pairs: list[tuple[_Spine, str]]) -> None:
        for spine, token in pairs:
            if token == "**kern":
                spine.track = len(self.tracks)
                spine.end = self.now
                self.tracks.append({})
            elif spine.track is not None:
                self._interpret(token, spine.track)
        swapped = [place for place, (_, token) in enumerate(pairs) if token == "*x"]
        for first, second in zip(swapped[::2], swapped[1::2], strict=False):
            pairs[first], pairs[second] = pairs[second], pairs[first]
        self.spines = []
        before = ""
        for spine, token in pairs:
            if token == before == "*v" and self.spines[-1].track == spine.track:
                self.spines[-1].end = max(self.spines[-1].end, spine.end)
            elif token != "*-":
                self.spines.append(spine)
                self.spines += {"*^": [replace(spine)], "*+": [_Spine(None)]}.get(token, [])
            before = token
        if max(len(self.spines) // 8, len(self.tracks)) > MAX_PARTS:
            raise InputError(f"has more than the limit of {MAX_PARTS} parts")

    def _interpret(self, token: str, track: int) -> None:
        if found := re.fullmatch(r'\*(I"|part|I(?=[a-z]))(.+)', token):
            self.tracks[track].setdefault(found[1], found[2])
        elif found := re.match(r"\*MM\s*(\d+\.?\d*)", token):
            if float(found[1]):
                self.bar.tempi[self._at()] = Tempo(float(found[1]))
        elif token in ("*ped", "*Xped"):
            self.bar.pedals.append(Pedal(self._at(), token == "*ped", track))
        elif found := re.fullmatch(r"\*>\[(.*)\]", token):
            self.expansion = [label.strip() for label in found[1].split(",")]
        elif token.startswith("*>") and "[" not in token:
            self._close_bar()
            self.section = token[2:].strip()

    def _read_bar_line(self, token: str) -> None:
        self._close_bar()
        if re.search(":[|!]", token) and len(self.score.bars) > 1:
            self.score.bars[-2].times = 2
        self.bar.forward |= bool(re.search("[|!]:", token))
        self.bar.label = found[0] if (found := re.search(r"\d{1,9}", token)) else self.bar.label

    def _close_bar(self) -> None:
        if self.now > self.bar_start:
            for spine in self.spines:
                self._place_graces(spine)
            self.bar.length = self._at()
            self.bar_start = self.now
            self.sections[self.section].append(len(self.score.bars) - 1)
            ending = re.fullmatch(r"(?i)[a-z]\d|\d\w* ending", self.section)
            self.bar.endings = numbers_in(self.section if ending else "")
            self.bar = self.score.bar(len(self.score.bars))

    def _read_data(self, pairs: list[tuple[_Spine, str]]) -> None:
        """A row lasts until the first of the notes that sound in it ends."""
        for spine, token in pairs:
            assert spine.track is not None
            chord = _chord(token)
            if "q" in token.lower():
                spine.graces += (tuple(pitch for _, pitch, _ in chord if pitch is not None),)
                continue
            if not chord[0][0]:
                raise InputError(f"{token[:20]!r} has no duration")
            self._place_graces(spine)
            start, spine.end = self._at(), self.now + chord[0][0]
            if "R" in token and _UNPITCHED.fullmatch(token):
                self.score.unpitched[spine.track] += len(chord)
                continue
            self.bar.notes += [
                WrittenNote(start, start + length, pitch, spine.track, tied)
                for length, pitch, tied in chord
                if pitch is not None
            ]
        if any("q" not in token.lower() for _, token in pairs):
            self.now = min(spine.end for spine in self.spines if spine.end > self.now)
        if self.now.denominator > FINEST_DIVISION:
            raise InputError(f"its durations divide a beat past the limit of {FINEST_DIVISION:.0e}")

    def _place_graces(self, spine: _Spine) -> None:
        for place, chord in enumerate(spine.graces):
            at = self._at()
            early = len(spine.graces) - place
            self.bar.notes += [
                WrittenNote(at, at, p, spine.track or 0, False, early) for p in chord
            ]
        spine.graces = ()

    def _at(self) -> float:
        return float(self.now - self.bar_start)

    def finished(self) -> WrittenScore:
        """Spines run from the lowest part to the highest, so the parts come in reverse."""
        self.now = max([self.now, *(spine.end for spine in self.spines)])
        self._close_bar()
        score = self.score
        part_of: dict[int, int] = {}
        before = None
        del score.bars[-1]
        for track, said in reversed(list(enumerate(self.tracks))):
            code = said.get("I", "")
            name = said.get('I"') or INSTRUMENT_CODES.get(code, code)
            instrument = instrument_named(name)
            player = said.get("part") or (name if instrument and instrument.chords else None)
            if player is None or player != before:
                score.parts.append("")
            score.parts[-1] = score.parts[-1] or name
            part_of[track] = len(score.parts) - 1
            before = player
        repeats = any(bar.times or bar.da_capo or bar.dal_segno for bar in score.bars)
        for bar in score.bars:
            _renumber(bar, part_of)
            bar.endings = bar.endings if repeats else frozenset()  # A1 and A2 are then just names
        score.unpitched = type(score.unpitched)({part_of[t]: n for t, n in score.unpitched.items()})
        if unknown := [label for label in self.expansion if label not in self.sections]:
            score.warnings.append(f"its list of sections names {unknown[0][:20]!r}, which it lacks")
        if len(unknown) < len(self.expansion):
            labels = ["", *self.expansion]
            score.order = (index for label in labels for index in self.sections.get(label, ()))
        return score


def _renumber(bar: Bar, part_of: dict[int, int]) -> None:
    bar.notes = [note._replace(part=part_of[note.part]) for note in bar.notes]
    bar.pedals = [pedal._replace(part=part_of[pedal.part]) for pedal in bar.pedals]


def _chord(token: str) -> list[tuple[Fraction, float | None, bool]]:
    """Each note's quarter notes, its pitch or None for a rest, and whether a tie leads to it."""
    notes: list[tuple[Fraction, float | None, bool]] = []
    length = Fraction(0)
    for note in token.split():
        if found := _DURATION.search(note):
            whole = (
                Fraction(int(found[2] or 1), int(found[1])) if int(found[1]) else 2 ** len(found[1])
            )
            length = 4 * whole * (2 - Fraction(1, 2 ** min(note.count("."), 9)))
        if "r" in note or not (letters := _PITCH.search(note)):
            if "r" not in note and "R" not in note and len(token.split()) == 1:
                raise InputError(f"{token[:20]!r} is neither a note nor a rest")
            notes.append((length, None, False))
            continue
        octave = 3 + len(letters[0]) if letters[1].islower() else 4 - len(letters[0])
        pitch = 12 * (octave + 1) + STEPS[letters[1].lower()] + note.count("#") - note.count("-")
        notes.append((length, pitch, "]" in note or "_" in note))
    return notes
