"""Notes as MusicXML, with the bars, ties, rests, keys and spelling of music21."""

import re
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchphase.errors import InputError
from torchphase.score.instruments import Instrument, instruments_of
from torchphase.score.intonation import named_pitches
from torchphase.score.notes import Notes
from torchphase.score.rhythm import TWELFTHS, Rhythm

MIDDLE_C = 60
MOST_BEATS = 40_000
ON_TWO_STAVES = ("piano", "harpsichord", "harp", "organ")
REACH = 12
"""Semitones that one hand spans."""

LEGATO = 0.6
"""A note that lasts this share of the way to the next is written up to it."""

_NOT_XML = re.compile("[\0-\x1f\ud800-\udfff\ufffe\uffff]")
_ONE_AT_A_TIME = threading.Lock()

Chord = tuple[int, int, list[int]]
"""Its start and end in twelfths of a beat, and its pitches."""


def write_musicxml(
    path: Path,
    notes: Notes,
    rhythm: Rhythm,
    instruments: Sequence[str] | None = None,
    title: str = "",
) -> None:
    """At sounding pitch, with the highest part on top. ``instruments`` stand in for names."""
    if len(rhythm.beats) > MOST_BEATS:
        raise InputError(f"the notes last over the limit of {MOST_BEATS} beats for sheet music")
    import music21 as m21  # slow to import

    pitch = named_pitches(notes.pitch.detach()).long().numpy()
    part = notes.part.numpy()
    ends = TWELFTHS * rhythm.beat_at(notes.offset.numpy(force=True))
    cast = instruments_of(notes.parts if instruments is None else instruments)
    staves = {
        index: [
            list(_chords(rhythm.onsets[own], ends[own], pitch[own], rhythm.meter.compound))
            for own in _staves(part == index, rhythm.onsets, pitch, cast[index])
        ]
        for index in sorted(set(part), key=lambda index: -pitch[part == index].mean())
    } or {0: [[]]}
    bar = TWELFTHS * rhythm.meter.beats
    last = max((chord[1] for own in staves.values() for staff in own for chord in staff), default=1)
    with _ONE_AT_A_TIME:
        score = m21.stream.Score()
        key = _key(pitch, ends - rhythm.onsets)
        score.metadata = m21.metadata.Metadata(
            title=_NOT_XML.sub(" ", title) or path.stem, composer=""
        )
        for index, own in staves.items():
            name = _NOT_XML.sub(" ", notes.parts[index]).strip() if notes.parts else "part"
            player = cast[index] if cast else None
            written = [
                _staff(chords, rhythm, key, -(-last // bar) * bar, len(own)) for chords in own
            ]
            for number, (staff, chords) in enumerate(zip(written, own, strict=True)):
                clef = ("treble", "bass")[number] if len(own) > 1 else _clef(chords, player)
                staff.insert(0, m21.clef.clefFromString(clef))
                staff.insert(0, _instrument(name, player))
                if not score.parts:
                    count = round(rhythm.tempo)
                    beat = rhythm.meter.quarters
                    staff.insert(0, m21.tempo.MetronomeMark(number=count, referent=beat))
                staff.makeNotation(inPlace=True, cautionaryNotImmediateRepeat=False)
                score.insert(0, staff)
            if len(written) > 1:
                score.insert(0, m21.layout.StaffGroup(written, symbol="brace"))
        exporter = m21.musicxml.m21ToXml.GeneralObjectExporter(score)
        exporter.makeNotation = False
        path.write_bytes(exporter.parse())


def _staves(
    own: np.ndarray, onset: np.ndarray, pitch: np.ndarray, player: Instrument | None
) -> list[np.ndarray]:
    """Of two, the lower takes what is below middle C or out of the right hand's reach."""
    wide = player is None and np.ptp(np.quantile(pitch[own], (0.05, 0.95))) > 30
    if wide or (player and player.timbre in ON_TWO_STAVES and player.chords):
        top = np.zeros(onset.max() + 1, int)
        np.maximum.at(top, onset[own], pitch[own])
        upper = pitch >= (top[onset] - REACH).clip(MIDDLE_C, MIDDLE_C + REACH)
        return [own & upper, own & ~upper]
    return [own]


def _chords(
    onset: np.ndarray, end: np.ndarray, pitch: np.ndarray, compound: bool
) -> Iterator[Chord]:
    """A staff has one voice: each chord ends by the next, or else on the grid of its last beat."""
    groups = defaultdict(list)
    for index, start in enumerate(onset.tolist()):
        groups[start].append(index)
    in_thirds = {start // TWELFTHS for start in groups if start % 3}
    for start, following in pairwise([*sorted(groups), np.inf]):
        sounds = float(end[groups[start]].max())
        grid = 4 if compound or sounds // TWELFTHS in in_thirds else 6
        stop = max(round(sounds / grid + 0.15), start // grid + 1) * grid
        stop += -stop % 4 * ((stop - 1) // TWELFTHS in in_thirds and not compound)
        held = sounds - start >= LEGATO * (following - start) and following - sounds < TWELFTHS
        yield (
            int(start),
            int(following if held else min(stop, following)),
            sorted(set(pitch[groups[start]].tolist())),
        )


def _key(pitch: np.ndarray, length: np.ndarray) -> Any:
    """By the profiles of Bellman (2005), from how long each pitch class sounds."""
    import music21 as m21

    weights = np.bincount(pitch % 12, length.clip(3, 48), 12)
    sample: Any = m21.stream.Stream()
    for step in np.flatnonzero(weights):
        quarters = round(64 * weights[step] / weights.max()) + 1
        sample.append(m21.note.Note(60 + int(step), quarterLength=quarters))
    return sample.analyze("bellman") if np.count_nonzero(weights) > 2 else m21.key.Key("C")


def _spellings(key: Any) -> dict[int, str]:
    """Each pitch class as the nearest to the key on the line of fifths, a minor key's sharper."""
    lowest = key.sharps - (2 if key.mode == "minor" else 3)
    fifths = range(lowest, lowest + 12)
    signs = {-2: "--", -1: "-", 0: "", 1: "#", 2: "##"}
    return {7 * n % 12: "FCGDAEB"[(n + 1) % 7] + signs[(n + 1) // 7] for n in fifths}


def _staff(chords: list[Chord], rhythm: Rhythm, key: Any, end: int, staves: int) -> Any:
    import music21 as m21

    staff = m21.stream.PartStaff() if staves > 1 else m21.stream.Part()
    meter = rhythm.meter
    staff.insert(0, m21.key.KeySignature(key.sharps))
    staff.insert(0, m21.meter.TimeSignature(f"{meter.count}/{meter.unit}"))
    names = _spellings(key)
    unit = Fraction(meter.quarters) / TWELFTHS
    now = 0

    def spelled(number: int) -> Any:
        pitch = m21.pitch.Pitch(names[number % 12], octave=4)
        pitch.octave = max(4 + round((number - pitch.ps) / 12), 0)
        return pitch

    for start, stop, numbers in [*chords, (end, end, [])]:
        for first, last in pairwise(_cuts(now, start, meter.beats, rest=True)):
            staff.coreInsert(first * unit, m21.note.Rest(quarterLength=(last - first) * unit))
        for first, last in pairwise(_cuts(start, stop, meter.beats, rest=False)):
            pitches = list(map(spelled, numbers))
            note = m21.chord.Chord(pitches) if len(pitches) > 1 else m21.note.Note(pitches[0])
            note.quarterLength = (last - first) * unit
            if (first, last) != (start, stop):
                note.tie = m21.tie.Tie(
                    "start" if first == start else "stop" if last == stop else "continue"
                )
            if last == stop and start in rhythm.fermatas:
                note.expressions.append(_fermata())
            staff.coreInsert(first * unit, note)
        now = stop
    staff.coreElementsChanged()
    staff.splitAtDurations()  # those that no single note value has
    return staff


def _fermata() -> Any:
    import music21 as m21

    fermata = m21.expressions.Fermata()
    fermata.type = "upright"
    return fermata


def _cuts(start: int, stop: int, beats: int, rest: bool) -> list[int]:
    """Where to divide a note or a rest so that the beats and the bar lines show."""
    bar = TWELFTHS * beats
    first = -(-start // TWELFTHS) * TWELFTHS
    last = stop // TWELFTHS * TWELFTHS
    cuts = {start, stop, *range(-(-start // bar) * bar, stop, bar)}
    if start % TWELFTHS and (rest or start % 6 or stop - start > TWELFTHS + 6 or stop % 6):
        cuts.add(first)
    dotted = (
        not rest and stop % TWELFTHS == 6 and stop - start == TWELFTHS + 6 and start % TWELFTHS == 0
    )
    if stop % TWELFTHS and not dotted:
        cuts.add(last)
    return sorted(cut for cut in cuts if start <= cut <= stop)


def _clef(chords: list[Chord], player: Instrument | None) -> str:
    usual = {"viola": "alto", "tenor": "treble8vb", "guitar": "treble8vb"}
    middle = np.median([number for *_, numbers in chords for number in numbers] or [MIDDLE_C])
    return usual.get(player.name if player else "") or ("treble" if middle >= MIDDLE_C else "bass")


def _instrument(name: str, player: Instrument | None) -> Any:
    import music21 as m21

    instrument = m21.instrument.Instrument()
    instrument.partName = name
    instrument.instrumentName = player.name if player else name
    instrument.midiProgram = player.programs[0] if player else None
    return instrument
