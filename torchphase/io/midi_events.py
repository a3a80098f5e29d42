"""The events of a MIDI file, past the common faults that strict parsers refuse."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from torchphase.errors import InputError
from torchphase.score.notes import MAX_NOTES

NOTE_OFF = 0x80
NOTE_ON = 0x90
CONTROL = 0xB0
PROGRAM = 0xC0
BEND = 0xE0
META = 0xFF
SYSTEM_EXCLUSIVE = 0xF0
TRACK_NAME = 0x03
INSTRUMENT_NAME = 0x04
PORT = 0x21
END_OF_TRACK = 0x2F
TEMPO = 0x51
EVENTS_PER_NOTE = 8
"""A file may have so many events for each note that it may have."""

BYTES_PER_NOTE = 64

_LENGTHS = {0xC0: 1, 0xD0: 1, 0xF1: 1, 0xF2: 2, 0xF3: 1}
_CHUNK_NAME = re.compile(rb"[A-Za-z][A-Za-z0-9 ]{3}")
_CUT_SHORT = "is a damaged MIDI file (it is cut short)"


class Event(NamedTuple):
    """``channel`` counts from 0. For a ``META`` event it holds the event's type."""

    tick: int
    track: int
    kind: int
    channel: int
    data: bytes


class Events(NamedTuple):
    """All tracks' events in order of time, and what was wrong with the headers."""

    events: list[Event]
    tracks: int
    division: int
    faults: list[str]


def unwrapped(data: bytes) -> bytes | None:
    """The standard MIDI file in the data, which may be wrapped as RIFF or MacBinary, if any."""
    if data[:4] + data[8:12] == b"RIFFRMID" and (start := data.find(b"MThd")) > 0:
        return data[start : start + int.from_bytes(data[start - 4 : start], "little")]
    return next((data[at:] for at in (0, 128) if data[at : at + 7] == b"MThd\0\0\0"), None)


def read_events(data: bytes, most: int = MAX_NOTES) -> Events:
    """A chunk's stated length is believed only if another chunk or the file's end follows it."""
    if len(data) < 14:
        raise InputError(_CUT_SHORT)
    if len(data) > BYTES_PER_NOTE * most:
        raise InputError(f"is longer than the limit of {BYTES_PER_NOTE * most} bytes")
    kind, stated, division = struct.unpack(">HHh", data[8:14])
    events: list[Event] = []
    faults = []
    tracks = 0
    position = 14
    while (position := data.find(b"MTrk", position)) >= 0:
        start = position + 8
        end = start + int.from_bytes(data[position + 4 : start])
        whole = end == len(data) or bool(_CHUNK_NAME.match(data, end))
        position = start
        ended = False
        try:
            for position, event in _track(data, start, tracks):
                events.append(event)
                if len(events) > EVENTS_PER_NOTE * most:
                    raise InputError(f"has more than the limit of {EVENTS_PER_NOTE * most} events")
                ended = (event.kind, event.channel) == (META, END_OF_TRACK)
                if whole and position == end:
                    break
                goes_on = whole and position < end and any(data[position : min(end, position + 8)])
                if ended and (not goes_on or data.startswith(b"MTrk", position)):
                    break
        except IndexError:
            raise InputError(_CUT_SHORT) from None
        tracks += 1
        if position != end and (position > end or not whole or data.startswith(b"MTrk", position)):
            faults.append(f"the stated length of track {tracks} is wrong")
    if not tracks:
        raise InputError(_CUT_SHORT)
    if kind == 2 and tracks > 1:
        raise InputError("is a type 2 MIDI file, whose tracks share no time; save it as type 1")
    if stated != tracks:
        faults.append(f"the header states {stated} tracks, but there are {tracks}")
    return Events(sorted(events, key=lambda event: event.tick), tracks, division, faults)


def _track(data: bytes, position: int, track: int) -> Iterator[tuple[int, Event]]:
    """Each event after the position behind it. Running status outlives all but channel events."""

    def quantity() -> int:
        nonlocal position
        value = 0
        for _ in range(4):
            value = value << 7 | data[position] & 0x7F
            position += 1
            if data[position - 1] < 0x80:
                return value
        raise InputError(f"is a damaged MIDI file (in track {track + 1})")

    tick = running = 0
    while data[position - 8 : position] != b"MTrk\0\0\0\0":
        tick += quantity()
        status = data[position] if data[position] & 0x80 else running
        position += data[position] >> 7
        if not status:
            raise InputError(f"is a damaged MIDI file (in track {track + 1})")
        kind, channel = (status & 0xF0, status & 0x0F) if status < 0xF0 else (status, 0)
        if kind == META:
            channel = data[position]
            position += 1
        length = (
            quantity() if status in (0xF0, 0xF7, META) else _LENGTHS.get(kind, 2 * (kind < 0xF0))
        )
        body = data[position : position + length]
        position += length
        if len(body) < length:
            raise IndexError
        if status < 0xF0:
            running = status
            body = bytes(min(byte, 0x7F) for byte in body)
        yield position, Event(tick, track, kind, channel, body)
