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
SUSTAIN_PEDAL = 64
TICKS_PER_SECOND = 2000
DEFAULT_TEMPO = 500_000
"""Microseconds per beat where a file sets none."""

Voice = tuple[int, int]
"""A track's number and a channel."""


def parse_midi(data: bytes) -> Notes:
    """One part per track, or per channel in a file with one track of notes. Drums are left out."""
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
    played = [(seconds(on), seconds(off), *rest) for on, off, *rest in _played(events)]
    played = [note for note in played if note[1] > note[0]]
    names = _names(file, sorted({note[3] for note in played}))
    rows = [(onset, offset, pitch, names[voice]) for onset, offset, pitch, voice in played]
    return Notes.from_rows(rows, parts=list(names.values()))


def _clock(events: list[tuple[int, int, mido.Message]], division: int) -> Callable[[int], float]:
    """From ticks to seconds, through the tempo changes of all tracks."""
    if division < 0:  # SMPTE frames per second, negated, and ticks per frame
        division = -(division >> 8) * (division & 0xFF)
        if division:
            return lambda tick: tick / division
    if not division:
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


def _played(events: list[tuple[int, int, mido.Message]]) -> list[tuple[int, int, int, Voice]]:
    """Notes in ticks. The pedal holds a note until it is lifted or the key is struck again."""
    down: dict[tuple[Voice, int], deque[int]] = defaultdict(deque)
    held: dict[int, dict[tuple[Voice, int], int]] = {}
    notes, tick = [], 0
    for tick, track, message in events:
        if message.is_meta or getattr(message, "channel", DRUM_CHANNEL) == DRUM_CHANNEL:
            continue
        channel = message.channel
        if message.type == "control_change" and message.control == SUSTAIN_PEDAL:
            if message.value >= 64:
                held.setdefault(channel, {})
            else:
                notes += [(on, tick, key[1], key[0]) for key, on in held.pop(channel, {}).items()]
        elif message.type in ("note_on", "note_off"):
            key, struck = (
                ((track, channel), message.note),
                message.type == "note_on" and message.velocity,
            )
            if (struck or down[key]) and key in held.get(channel, {}):
                notes.append((held[channel].pop(key), tick, key[1], key[0]))
            if struck:
                down[key].append(tick)
            elif down[key] and channel in held and len(down[key]) == 1:
                held[channel][key] = down[key].popleft()
            elif down[key]:
                notes.append((down[key].popleft(), tick, key[1], key[0]))
    notes += [(on, tick, key[1], key[0]) for keys in held.values() for key, on in keys.items()]
    return notes + [(on, tick, key[1], key[0]) for key, onsets in down.items() for on in onsets]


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
