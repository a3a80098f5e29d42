"""Notes as a standard MIDI file, whose beats and bars are those of the performance."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchphase.io.midi import DRUM_CHANNEL
from torchphase.score.instruments import instruments_of
from torchphase.score.intonation import named_pitches
from torchphase.score.notes import Notes
from torchphase.score.rhythm import Rhythm

TICKS = 9600
"""In a quarter note. They are so fine that the notes keep their times under any tempo map."""

BEND_RANGE = 2
SHORTEST_LEAD_IN = 0.05
SLOWEST = 2**24 - 1
CHANNELS = [channel for channel in range(16) if channel != DRUM_CHANNEL]

Timed = tuple[int, int, Any]
"""A message after its tick, and after its rank among those of that tick."""


def write_midi(
    path: Path,
    notes: Notes,
    rhythm: Rhythm,
    instruments: Sequence[str] | None = None,
    bends: bool = False,
) -> None:
    """A type 1 file with one track per part.

    Each track gets the program of its entry in ``instruments``, or else of its part's name. With
    ``bends``, each note is bent to its own pitch, and a part's chords take several channels.
    """
    import mido

    clock = _Clock(rhythm)
    keys = named_pitches(notes.pitch.detach()).long()
    file = mido.MidiFile(ticks_per_beat=TICKS, charset="utf-8")
    _fill(file.add_track(), list(clock.messages()))
    cast = instruments_of(notes.parts if instruments is None else instruments)
    share = max(1, len(CHANNELS) // max(1, len(notes.parts))) if bends else 1
    for index, (name, instrument) in enumerate(zip(notes.parts, cast, strict=True)):
        free = {CHANNELS[(share * index + n) % len(CHANNELS)]: 0 for n in range(share)}
        events: list[Timed] = []
        used = {next(iter(free))}
        for note in (n for n in notes.order().tolist() if notes.part[n] == index):
            start, end = clock(float(notes.onset[note])), clock(float(notes.offset[note]))
            channel = min(free, key=lambda one: max(free[one], start))
            free[channel] = end = max(end, start + 1)
            used.add(channel)
            velocity = max(1, round(float(notes.column("velocity")[note])))
            key = {"channel": channel, "note": int(keys[note]), "velocity": velocity}
            events += [
                (start, 3, mido.Message("note_on", **key)),
                (end, 1, mido.Message("note_off", **key)),
            ]
            if bends:
                amount = round(8192 * float(notes.pitch[note] - keys[note]) / BEND_RANGE)
                events.append((start, 2, mido.Message("pitchwheel", channel=channel, pitch=amount)))
        if instrument is not None:
            events.append((0, 0, mido.MetaMessage("instrument_name", name=instrument.name)))
        for channel in sorted(used) if instrument or bends else ():
            program = instrument.programs[0] if instrument else 0
            events.append((0, 0, mido.Message("program_change", channel=channel, program=program)))
        _fill(file.add_track(name), events)
    file.save(path)


def _fill(track: Any, events: list[Timed]) -> None:
    now = 0
    for tick, _, message in sorted(events, key=lambda event: event[:2]):
        message.time = tick - now
        now = tick
        track.append(message)


class _Clock:
    """From seconds to ticks. The time before the first beat is divided into whole beats too."""

    def __init__(self, rhythm: Rhythm) -> None:
        self.meter = rhythm.meter
        period = rhythm.beats[1] - rhythm.beats[0]
        skipped = int((rhythm.beats < SHORTEST_LEAD_IN).sum())
        beats = rhythm.beats[skipped:]
        at_zero = skipped and rhythm.beats[skipped - 1] > -SHORTEST_LEAD_IN
        lead = 1 if at_zero else max(1, round(beats[0] / period))
        times = np.r_[np.linspace(0, beats[0], lead + 1)[:-1], beats]
        self.upbeat = (lead - skipped) % self.meter.beats
        self.tempi = np.rint(1e6 * np.diff(times) / self.meter.quarters).clip(1, SLOWEST)
        self.ticks = np.arange(len(times)) * round(TICKS * self.meter.quarters)
        self.times = np.r_[0, np.cumsum(self.tempi) * self.meter.quarters / 1e6]

    def __call__(self, seconds: float) -> int:
        beyond = max(seconds - self.times[-1], 0) * 1e6 / self.tempi[-1] * TICKS
        return round(float(np.interp(seconds, self.times, self.ticks)) + beyond)

    def messages(self) -> Iterator[Timed]:
        from mido import MetaMessage

        count, unit = self.meter.count, self.meter.unit
        bars = {0: self.upbeat * count // self.meter.beats} | {self.upbeat: count}
        for beat, own in bars.items():
            tick = beat * int(self.ticks[1])
            yield tick, 0, MetaMessage("time_signature", numerator=own, denominator=unit)
        for beat in np.flatnonzero(np.diff(self.tempi, prepend=0)):
            yield int(self.ticks[beat]), 1, MetaMessage("set_tempo", tempo=int(self.tempi[beat]))
