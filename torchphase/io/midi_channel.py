"""One MIDI channel as a synthesiser plays it: keys, pedals, bends and tuning."""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict, deque
from itertools import accumulate
from typing import NamedTuple

from torchphase.io.midi_events import BEND, CONTROL, NOTE_OFF, NOTE_ON, PROGRAM, Event

DATA_COARSE = 6
DATA_FINE = 38
DATA_STEPS = {96: 1, 97: -1}
PEDALS = SUSTAIN_PEDAL, SOSTENUTO = 64, 66
NON_REGISTERED = (99, 98)
REGISTERED = (101, 100)
ALL_SOUND_OFF, RESET_CONTROLLERS, ALL_NOTES_OFF, MONO, POLY = 120, 121, 123, 126, 127
"""The mode messages, which follow All Notes Off, imply it."""

BEND_RANGE = (0, 0)
FINE_TUNING = (0, 1)
COARSE_TUNING = (0, 2)
NO_PARAMETER = (127, 127)

Key = tuple[int, int]
"""A key's number and the track that plays it."""


class Played(NamedTuple):
    """A note in ticks, at its sounding pitch."""

    onset: int
    offset: int
    pitch: float
    velocity: int
    track: int


class Channel:
    """Plays its events at once.

    Attributes:
        notes: The pedal holds one until it is lifted or the key is struck again.
        program: The one that the first note is played with, if any was chosen.
        hanging: How many notes were never released, and end with the file.
    """

    def __init__(self, events: list[Event], end: int) -> None:
        self.notes: list[Played] = []
        self.program: int | None = None
        self._down: dict[Key, deque[int]] = defaultdict(deque)
        self._held: dict[Key, int] = {}
        self._velocities: dict[tuple[int, int, int], int] = {}
        self._caught: set[Key] | None = None
        self._mono = False
        self._cut: dict[Key, int] = {}
        self._pedal = False
        self._bend = 0.0
        self._parameter = [*NO_PARAMETER]
        self._values = {BEND_RANGE: [2, 0], FINE_TUNING: [64, 0], COARSE_TUNING: [64, 0]}
        self._ticks = [0]
        self._shifts = [0.0]
        self._surplus: Counter[Key] = Counter()
        for event in events:
            if event.kind in (NOTE_ON, NOTE_OFF):
                self._surplus[event.data[0], event.track] += 1 if _strikes(event) else -1
        for event in events:
            self._take(event)
        self.hanging = sum(map(len, self._down.values()))
        self._silence(end)

    def _take(self, event: Event) -> None:
        tick, track, kind, _, data = event
        if _strikes(event):
            self._strike(tick, (data[0], track))
            self._velocities[tick, data[0], track] = data[1]
        elif kind in (NOTE_ON, NOTE_OFF):
            if self._cut.pop((data[0], track), None) != tick:
                self._release(tick, (data[0], track))
        elif kind == PROGRAM and (self.program is None or not self._down):
            self.program = data[0]
        elif kind == BEND:
            self._bend = (data[1] << 7 | data[0]) / 8192 - 1
            self._retune(tick)
        elif kind == CONTROL:
            self._control(tick, track, *data)

    def _control(self, tick: int, track: int, number: int, value: int) -> None:
        if number == SUSTAIN_PEDAL:
            self._set_pedal(tick, value >= 64)
        elif number == SOSTENUTO:
            self._set_sostenuto(tick, value >= 64)
        elif number == ALL_SOUND_OFF:
            self._silence(tick, track)
        elif number >= ALL_NOTES_OFF:
            self._release_all(tick, track)
            self._mono = {MONO: True, POLY: False}.get(number, self._mono)
        elif number in REGISTERED:
            self._parameter[REGISTERED.index(number)] = value
        elif number in NON_REGISTERED:
            self._parameter = [*NO_PARAMETER]
        elif number in (DATA_COARSE, DATA_FINE, *DATA_STEPS):
            self._enter(number, value)
            self._retune(tick)
        elif number == RESET_CONTROLLERS:
            self._set_sostenuto(tick, False)
            self._set_pedal(tick, False)
            self._bend = 0.0
            self._parameter = [*NO_PARAMETER]
            self._retune(tick)

    def _enter(self, number: int, value: int) -> None:
        """Into the selected parameter. A step moves the coarse tuning, or else the fine byte."""
        high, low = self._parameter
        values = self._values.get((high, low), [0, 0])
        if number in DATA_STEPS:
            values[(high, low) != COARSE_TUNING] += DATA_STEPS[number]
        else:
            values[number == DATA_FINE] = value

    def _retune(self, tick: int) -> None:
        (semitones, cents), (fine, finer), (coarse, _) = self._values.values()
        tuning = coarse - 64 + (128 * fine + finer) / 8192 - 1
        self._ticks.append(tick)
        self._shifts.append(tuning + self._bend * (semitones + cents / 100))

    def _strike(self, tick: int, key: Key) -> None:
        """Where a key is struck more often than released, a stroke ends the note before it."""
        if self._mono and any(own for other, own in self._down.items() if other != key):
            self._silence(tick, key[1])
        if (onsets := self._down[key]) and self._surplus[key] > 0:
            if onsets[-1] == tick:
                self._surplus[key] -= 1
                return
            self._release(tick, key)
            self._cut[key] = tick
        self._damp(tick, key)
        onsets.append(tick)

    def _set_pedal(self, tick: int, down: bool) -> None:
        self._pedal = down
        self._damp_free(tick)

    def _set_sostenuto(self, tick: int, down: bool) -> None:
        """It holds the notes that sound as it goes down, and no later ones."""
        if down and self._caught is None:
            self._caught = {*self._held, *(key for key, onsets in self._down.items() if onsets)}
        elif not down:
            self._caught = None
            self._damp_free(tick)

    def _damp_free(self, tick: int) -> None:
        for key in [key for key in self._held if not self._is_held(key)]:
            self._damp(tick, key)

    def _is_held(self, key: Key) -> bool:
        return self._pedal or key in (self._caught or ())

    def _silence(self, tick: int, track: int | None = None) -> None:
        """Whatever the pedals hold."""
        self._release_all(tick, track)
        for key in [key for key in self._held if track in (None, key[1])]:
            self._damp(tick, key)

    def _release_all(self, tick: int, track: int | None = None) -> None:
        for key, onsets in self._down.items():
            while onsets and track in (None, key[1]):
                self._release(tick, key)

    def _release(self, tick: int, key: Key) -> None:
        if onsets := self._down[key]:
            self._held[key] = onsets.popleft()
            if onsets or not self._is_held(key):
                self._damp(tick, key)

    def _damp(self, tick: int, key: Key) -> None:
        if key in self._held:
            onset = self._held.pop(key)
            pitch = key[0] + self.shift(onset, tick)
            velocity = self._velocities[onset, *key]
            self.notes.append(Played(onset, tick, pitch, velocity, key[1]))

    def shift(self, onset: int, offset: int) -> float:
        """The median over a note's time, in semitones to the nearest cent."""
        first = bisect_right(self._ticks, onset) - 1
        end = max(first + 1, bisect_left(self._ticks, offset))
        starts = [onset, *self._ticks[first + 1 : end], offset]
        spans = sorted(zip(self._shifts[first:end], starts, starts[1:], strict=False))
        passed = list(accumulate(stop - start for _, start, stop in spans))
        return round(spans[bisect_left(passed, (offset - onset) / 2)][0], 2)


def _strikes(event: Event) -> bool:
    return event.kind == NOTE_ON and event.data[1] > 0
