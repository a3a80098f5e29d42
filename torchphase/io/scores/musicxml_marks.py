"""The marks of MusicXML that say when its notes are played: repeats, jumps, tempi and pedals."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from torchphase.io.scores.words import mark_jumps, numbers_in, tempo_in
from torchphase.score.repeats import Jump
from torchphase.score.written import DAMPER, SOSTENUTO, Bar, Pedal, Tempo, WrittenScore

QUARTERS = {"long": 16, "breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": 0.5}
QUARTERS |= {"16th": 0.25, "32nd": 0.125, "64th": 0.0625}
_JUMPS = {"dacapo": "da_capo", "dalsegno": "dal_segno", "tocoda": "to_coda"}
_PEDALLING = {"start": [True], "sostenuto": [True], "change": [False, True], "stop": [False]}


def read_endings(measures: Sequence[Element], bars: Sequence[Bar]) -> None:
    numbers: frozenset[int] = frozenset()
    for measure, bar in zip(measures, bars, strict=False):
        endings = measure.findall("barline/ending")
        for ending in endings:
            numbers = numbers_in(ending.get("number", "").strip() or ending.text or "") or numbers
        bar.endings |= numbers
        if bar.times or any(ending.get("type") != "start" for ending in endings):
            numbers = frozenset()


def read_jumps(measure: Element, score: WrittenScore, index: int) -> None:
    """What a ``sound`` element states is believed. Without one, printed signs and words count."""
    bar = score.bars[index]
    stated = [_read_sound(sound, bar) for sound in measure.iter("sound")]
    directions = measure.findall("direction")
    said = [mark_jumps(_words(one), bar, wording_only=any(stated)) for one in directions]
    for sign in () if any(stated) or any(said) else ("segno", "coda"):
        if measure.find(f"direction/direction-type/{sign}") is not None:
            setattr(bar, sign, getattr(bar, sign) or "")
    after_notes = False
    for element in measure:
        after_notes |= element.tag == "note"
        if element.tag == "barline":
            side = element.get("location", "middle")
            _read_bar_line(
                element, score, index + (after_notes if side == "middle" else side == "right")
            )


def ends_at_its_place(element: Element) -> bool:
    """Whether it is a fine or a jump, which belongs to the music before it."""
    signs = Bar()
    if element.tag in ("direction", "sound"):
        mark_jumps(_words(element), signs)
        for sound in element.iter("sound"):
            _read_sound(sound, signs)
    return bool(signs.fine or signs.to_coda or signs.da_capo or signs.dal_segno)


def _read_bar_line(line: Element, score: WrittenScore, following: int) -> None:
    """``following`` is the index of the bar after the line."""
    for repeat in line.iterfind("repeat"):
        if repeat.get("direction") == "forward":
            score.bar(following).forward = True
        elif following:
            bar = score.bars[following - 1]
            bar.times = max(bar.times, int(repeat.get("times") or 2), 1)
            bar.after_jump |= repeat.get("after-jump") == "yes"
    for sign in ("segno", "coda"):
        if sign in line.attrib or line.find(sign) is not None:
            setattr(score.bar(following), sign, line.get(sign, ""))


def _read_sound(sound: Element, bar: Bar) -> bool:
    """Whether it states a jump or a target."""
    given = {key: value for key, value in sound.attrib.items() if value != "no"}
    for key in given.keys() & _JUMPS:
        setattr(bar, _JUMPS[key], Jump(given[key], numbers_in(given.get("time-only", ""))))
    bar.segno, bar.coda = given.get("segno", bar.segno), given.get("coda", bar.coda)
    bar.fine |= "fine" in given
    bar.forward |= "forward-repeat" in given
    return bool(given.keys() & {*_JUMPS, "segno", "coda", "fine"})


def read_playback(element: Element, bar: Bar, at: float, part: int) -> None:
    """The tempo and the pedals of a ``direction`` or a ``sound``, as they sound or are printed."""
    if tempo := _tempo(element):
        bar.tempi[at] = tempo
    pedals = [
        Pedal(at, value == "yes" or (value != "no" and float(value) >= 50), part, kind)
        for sound in element.iter("sound")
        for kind in (DAMPER, SOSTENUTO)
        if (value := sound.get(f"{kind}-pedal"))
    ]
    for mark in element.iter("pedal"):
        kind = mark.get("type", "")
        lifts_sostenuto = kind == "stop" and mark.get("number", "1") != "1"
        which = SOSTENUTO if kind == "sostenuto" or lifts_sostenuto else DAMPER
        if kind == "change" or not pedals:
            pedals += [Pedal(at, down, part, which) for down in _PEDALLING.get(kind, ())]
        if kind == "stop" and not lifts_sostenuto:  # a single pedal needs no number
            pedals.append(Pedal(at, False, part, SOSTENUTO))
    bar.pedals += pedals


def _tempo(element: Element) -> Tempo | None:
    for sound in element.iter("sound"):
        if (stated := float(sound.get("tempo") or 0)) > 0:
            return Tempo(stated)
    for mark in element.iter("metronome"):
        beats: list[float] = []
        value = 0.0
        for child in mark.iter():
            if child.tag in ("beat-unit", "beat-unit-dot"):
                value = QUARTERS.get((child.text or "").strip(), value / 2)
                beats += [0.0] * (child.tag == "beat-unit" and child in list(mark))
                beats[-1] += value
        count = re.search(r"[1-9]\d*(\.\d+)?", mark.findtext("per-minute") or "")
        if beats and count:
            return Tempo(float(count[0]) * beats[0])
        if len(beats) == 2:  # the old beat on the left lasts as long as the new one
            return Tempo(beats[1] / beats[0], relative=True)
    return tempo_in(_words(element))


def _words(direction: Element) -> str:
    forms = {"words": "{}", "symbol": "<sym>{}</sym>"}
    texts = (forms[one.tag].format(one.text or "") for one in direction.iter() if one.tag in forms)
    return "".join(texts)
