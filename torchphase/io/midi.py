"""Standard MIDI files."""

import io
from bisect import bisect_right
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from pathlib import Path

import mido

from torchphase.errors import InputError
from torchphase.score.notes import Notes

DRUM_CHANNEL = 9
SUSTAIN_PEDAL, RESET_CONTROLLERS, ALL_NOTES_OFF = 64, 121, (120, 123)
TICKS_PER_SECOND = 2000
DEFAULT_TEMPO = 500_000
"""Microseconds per beat where a file sets none."""

Voice = tuple[int, int]
"""A track's number and a channel."""

Event = tuple[int, int, mido.Message]
"""A tick, a track's number and a message."""


def parse_midi(data: bytes) -> Notes:
    """One part per track, or per channel in a file of one track. Drums are left out."""
    try:
        file = mido.MidiFile(file=io.BytesIO(data), clip=True)
    except Exception as error:  # mido raises a dozen types, and plain Exception, on bad bytes
        raise InputError(f"is a damaged MIDI file ({str(error) or 'it is cut short'})") from error
    if file.type == 2:
        raise InputError("is a type 2 MIDI file, whose tracks share no time; save it as type 1")
    events = []
    for number, track in enumerate(file.tracks):
        tick = 0
        for message in track:
            tick += message.time
            events.append((tick, number, message))
    events.sort(key=lambda event: event[0])
    seconds = _clock(events, file.ticks_per_beat)
    played = [(seconds(on), seconds(off), key, voice) for on, off, key, voice in _played(events)]
    played = [note for note in played if note[1] > note[0]]
    if not played and any(m.type == "note_on" and m.channel == DRUM_CHANNEL for *_, m in events):
        raise InputError("holds only drums (channel 10), which have no pitch")
    names = _names(file, sorted({note[3] for note in played}))
    rows = [(onset, offset, pitch, names[voice]) for onset, offset, pitch, voice in played]
    return Notes.from_rows(rows, parts=list(names.values()))


def _clock(events: list[Event], division: int) -> Callable[[int], float]:
    """From ticks to seconds, through the tempo changes of all tracks."""
    if division < 0:  # SMPTE frames per second, negated, and ticks per frame
        frames, ticks_per_frame = -(division >> 8), division & 0xFF
        rate = (30_000 / 1001 if frames == 29 else frames) * ticks_per_frame
        if rate:
            return lambda tick: tick / rate
    if division <= 0:
        raise InputError("is a damaged MIDI file (it has no ticks per beat)")
    ticks, starts, rates = [0], [0.0], [DEFAULT_TEMPO / 1e6 / division]
    for tick, _, message in events:
        if message.type == "set_tempo":
            starts.append(starts[-1] + (tick - ticks[-1]) * rates[-1])
            ticks.append(tick)
            rates.append(message.tempo / 1e6 / division)

    def seconds(tick: int) -> float:
        index = bisect_right(ticks, tick) - 1
        return starts[index] + (tick - ticks[index]) * rates[index]

    return seconds


class _Channel:
    """The keys that are down on one channel, and those that only its pedal holds."""

    def __init__(self) -> None:
        self.notes: list[tuple[int, int, int, int]] = []
        """Onset and offset in ticks, pitch and track."""
        self._down: dict[tuple[int, int], deque[int]] = defaultdict(deque)
        self._held: dict[tuple[int, int], int] = {}
        self._pedal = False

    def take(self, tick: int, track: int, message: mido.Message) -> None:
        if message.type == "note_on" and message.velocity:
            self._damp(tick, (message.note, track))
            self._down[message.note, track].append(tick)
        elif message.type in ("note_on", "note_off"):
            self._release(tick, (message.note, track))
        elif message.is_cc(SUSTAIN_PEDAL) or message.is_cc(RESET_CONTROLLERS):
            self.set_pedal(tick, message.is_cc(SUSTAIN_PEDAL) and message.value >= 64)
        elif message.is_cc() and message.control in ALL_NOTES_OFF:
            self.release_all(tick, track)

    def set_pedal(self, tick: int, down: bool) -> None:
        self._pedal = down
        for key in [] if down else list(self._held):
            self._damp(tick, key)

    def release_all(self, tick: int, track: int | None = None) -> None:
        for key, onsets in self._down.items():
            while onsets and track in (None, key[1]):
                self._release(tick, key)

    def _release(self, tick: int, key: tuple[int, int]) -> None:
        if onsets := self._down[key]:
            self._held[key] = onsets.popleft()
            if onsets or not self._pedal:
                self._damp(tick, key)

    def _damp(self, tick: int, key: tuple[int, int]) -> None:
        if key in self._held:
            self.notes.append((self._held.pop(key), tick, *key))


def _played(events: list[Event]) -> list[tuple[int, int, int, Voice]]:
    """Notes in ticks. The pedal holds a note until it is lifted or the key is struck again."""
    channels: dict[tuple[int, int], _Channel] = defaultdict(_Channel)
    ports: dict[int, int] = {}
    for tick, track, message in events:
        if message.type == "midi_port":
            ports[track] = message.port
        elif not message.is_meta and getattr(message, "channel", DRUM_CHANNEL) != DRUM_CHANNEL:
            channels[ports.get(track, 0), message.channel].take(tick, track, message)
    for channel in channels.values():
        channel.set_pedal(events[-1][0], False)
        channel.release_all(events[-1][0])
    return [
        (onset, offset, pitch, (track, number))
        for (_, number), channel in channels.items()
        for onset, offset, pitch, track in channel.notes
    ]


def _names(file: mido.MidiFile, voices: list[Voice]) -> dict[Voice, str]:
    by_channel = len(file.tracks) == 1 and len(voices) > 1
    names: dict[Voice, str] = {}
    owners: dict[int, str] = {}
    used: Counter[str] = Counter()
    for track, channel in voices:
        owner = channel if by_channel else track
        if owner not in owners:
            place = f"channel {channel + 1}" if by_channel else f"track {len(owners) + 1}"
            title = name = place if by_channel else _title(file.tracks[track]) or place
            while name in owners.values():
                used[title] += 1
                name = f"{title} {used[title] + 1}"
            owners[owner] = name
        names[track, channel] = owners[owner]
    return names


def _title(track: mido.MidiTrack) -> str:
    titles = [m.name for kind in ("track_name", "instrument_name") for m in track if m.type == kind]
    raw = next((title for title in titles if title.strip("\0 ")), "").encode("latin-1")
    try:
        title = raw.decode("utf-8")
    except UnicodeDecodeError:
        title = raw.decode("cp1252", "replace")
    return " ".join(title.replace("\0", " ").split())


def write_midi(path: Path, notes: Notes) -> None:
    """A type 1 file with one track per part, and pitches rounded to semitones."""
    file = mido.MidiFile(ticks_per_beat=TICKS_PER_SECOND * DEFAULT_TEMPO // 10**6, charset="utf-8")
    file.add_track().append(mido.MetaMessage("set_tempo", tempo=DEFAULT_TEMPO))
    channels = [channel for channel in range(16) if channel != DRUM_CHANNEL]
    for index, name in enumerate(notes.parts):
        events = []
        for onset, offset, pitch, _ in notes[notes.part == index]:
            start = max(0, round(onset * TICKS_PER_SECOND))
            end = max(start + 1, round(offset * TICKS_PER_SECOND))
            events += [(start, "note_on", round(pitch)), (end, "note_off", round(pitch))]
        track, now, channel = file.add_track(name), 0, channels[index % len(channels)]
        for tick, kind, note in sorted(events):
            track.append(
                mido.Message(kind, channel=channel, note=note, velocity=80, time=tick - now)
            )
            now = tick
    file.save(path)
