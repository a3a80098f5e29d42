"""The notes of standard MIDI files."""

import logging
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

from torchphase.errors import InputError
from torchphase.io import midi_events
from torchphase.io.midi_channel import Channel
from torchphase.io.midi_events import META, NOTE_ON, Event, read_events
from torchphase.io.midi_system import System, drums_by_bank, is_parameter, mpe_zone, shared_in_zone
from torchphase.io.part_names import distinct, overlap
from torchphase.score.notes import MAX_NOTES, Notes
from torchphase.text import decode_names

DRUM_CHANNEL = 9
DEFAULT_TEMPO = 500_000
"""Microseconds per beat where a file sets none."""

DRUM_KITS = (0, 1, 8, 16, 24, 25, 32, 40, 48, 56, 127)
"""On channel 10 these programs choose kits, though 40 is the violin's too."""

LONGEST_HIT = 0.3
"""Seconds. Under such a program, other than 0, a part whose notes are mostly longer is pitched."""

_DRUMS = re.compile(
    r"(?<!steel)(?<!steel )(?<!kettle)drum|perc|schlagz|batter|bater[ií]a|\bkit\b|kick|snare|"
    r"cymbal|hi.?hat|\btoms?\b|ドラム",
    re.IGNORECASE,
)
_PITCHED = re.compile(
    r"viol|vln|vla|vlc|cell[oi]|geige|bratsch|bass|string|fl[uûöa]+u?t|piccolo|recorder|oboe|"
    r"hautbois|[ck]larinet|fagott|sax|horn|\bcor(no)?\b|tr[uo]mp|tromb|posaune|tuba|cornet|"
    r"euphon|brass|piano|klavier|organ|orgel|harp|cembalo|celest|g[uh]?itar|lute|banjo|mandolin|"
    r"accord|sopran|alto|tenor|bariton|mezzo|choir|vocal|voice|melod|timpani|marimba|xyloph|"
    r"vibraph|glocken|steel.?drum|kettle",
    re.IGNORECASE,
)

log = logging.getLogger(__name__)


_Port = tuple[int, bytes]
"""A channel's number, and its port."""


@dataclass
class _Voice:
    """What one track plays on one channel, as onsets, offsets, pitches and velocities.

    ``drums`` is None unless the file says whether the channel plays drums.
    """

    channel: int
    program: int | None
    notes: list[tuple[float, float, float, int]]
    drums: bool | None


def parse_midi(data: bytes, source: object = "the MIDI file", most: int = MAX_NOTES) -> Notes:
    """One part per track, or per channel where a track holds several players."""
    events, tracks, division, faults = read_events(data, most)
    if sum(event.kind == NOTE_ON and event.data[1] > 0 for event in events) > most:
        raise InputError(f"has more than the limit of {most} notes")
    by_track, left_out = _voices(events, _clock(events, division))
    for fault in faults:
        log.warning("%s: %s; all tracks that it holds were read", source, fault)
    titles = _titles(events, tracks)
    parts: list[tuple[str, list[_Voice]]] = []
    drums = []
    for track, voices in sorted(by_track.items()):
        pitched = [v for v in voices if not _is_drums(v, titles[track] * (len(voices) == 1))]
        place = repr(titles[track]) if titles[track] else f"track {track + 1}"
        drums += [f"{len(v.notes)} notes of {place}" for v in voices if v not in pitched]
        title = titles[track] or f"track {len(parts) + 1}"
        if len(pitched) > 1 and tracks == 1:
            parts += [(f"channel {voice.channel + 1}", [voice]) for voice in pitched]
        elif len(pitched) > 1 and not _one_player(pitched):
            parts += [(f"{title} channel {voice.channel + 1}", [voice]) for voice in pitched]
        elif pitched:
            parts.append((title, pitched))
    if drums and not parts:
        raise InputError("holds only drums, which have no pitch")
    for warning in (*left_out, *(f"{some} are left out as drums" for some in drums)):
        log.warning("%s: %s", source, warning)
    names = distinct(name for name, _ in parts)
    rows = [
        (*note[:3], name)
        for name, (_, voices) in zip(names, parts, strict=True)
        for voice in voices
        for note in voice.notes
    ]
    velocity = [note[3] for _, voices in parts for voice in voices for note in voice.notes]
    return Notes.from_rows(rows, parts=names, velocity=velocity)


def _clock(events: list[Event], division: int) -> Callable[[int], float]:
    """From ticks to seconds, through the tempo changes of all tracks."""
    if division < 0:  # SMPTE frames per second, negated, and ticks per frame
        frames = -(division >> 8)
        ticks_per_frame = division & 0xFF
        rate = (30_000 / 1001 if frames == 29 else frames) * ticks_per_frame
        if rate:
            return lambda tick: tick / rate
    if division <= 0:
        raise InputError("is a damaged MIDI file (it has no ticks per beat)")
    ticks = [0]
    starts = [0.0]
    rates = [DEFAULT_TEMPO / 1e6 / division]
    for event in events:
        if (event.kind, event.channel) == (META, midi_events.TEMPO) and any(event.data[:3]):
            starts.append(starts[-1] + (event.tick - ticks[-1]) * rates[-1])
            ticks.append(event.tick)
            rates.append(int.from_bytes(event.data[:3]) / 1e6 / division)

    def seconds(tick: int) -> float:
        index = bisect_right(ticks, tick) - 1
        return starts[index] + (tick - ticks[index]) * rates[index]

    return seconds


def _voices(
    events: list[Event], seconds: Callable[[int], float]
) -> tuple[dict[int, list[_Voice]], list[str]]:
    """Each track's voices, and what a user should hear of the notes."""
    by_channel = defaultdict(list)
    ports: dict[int, bytes] = {}
    for event in events:
        if (event.kind, event.channel) == (META, midi_events.PORT):
            ports[event.track] = event.data
        elif event.kind < 0xF0:
            by_channel[event.channel, ports.get(event.track, b"\0")].append(event)
    system = System(events)
    masters = _join_zones(by_channel)
    channels = {key: Channel(own, events[-1].tick) for key, own in by_channel.items()}
    voices: dict[int, dict[_Port, _Voice]] = defaultdict(dict)
    empty = hanging = 0
    for key, channel in sorted(channels.items()):
        lead = masters.get(key, key)
        drums = (
            False if key in masters else system.drums.get(key[0], drums_by_bank(by_channel[key]))
        )
        hits = key[0] == DRUM_CHANNEL if drums is None else drums
        hanging += channel.hanging * (not hits)
        for onset, offset, pitch, velocity, track in channel.notes:
            if offset == onset and not hits:  # a hit needs no length
                empty += 1
                continue
            pitch += system.tuning((onset + offset) / 2)
            pitch += channels[lead].shift(onset, offset) if lead != key else 0
            span = seconds(onset), seconds(max(offset, onset + 1))
            track = by_channel[lead][0].track if lead != key else track
            voice = voices[track].setdefault(
                lead, _Voice(lead[0], channels[lead].program, [], drums)
            )
            voice.notes.append((*span, min(max(round(pitch, 2), 0), 127), velocity))
    warnings = [f"{empty} notes of no length are left out"] * bool(empty)
    warnings += [f"{hanging} notes are never released, and end with the file"] * bool(hanging)
    warnings += ["its tuning of single keys is ignored"] * system.retunes_keys
    return {track: list(own.values()) for track, own in voices.items()}, warnings


def _join_zones(by_channel: dict[_Port, list[Event]]) -> dict[_Port, _Port]:
    """Give the members of each MPE zone the events that they share. Returns each one's master."""
    masters = {}
    for number, port in list(by_channel):
        zone, tick = mpe_zone(number, by_channel[number, port])
        members = [(member, port) for member in zone if (member, port) in by_channel]
        together = [event for member in members for event in by_channel[member]]
        shared = shared_in_zone(by_channel[number, port], together, tick)
        for member in members:
            own = (event for event in by_channel[member] if not is_parameter(event))
            by_channel[member] = sorted([*shared, *own], key=lambda event: event.tick)
            masters[member] = number, port
    return masters


def _is_drums(voice: _Voice, title: str) -> bool:
    if voice.drums is not None:
        return voice.drums
    short = median(offset - onset for onset, offset, *_ in voice.notes) <= LONGEST_HIT
    if voice.channel != DRUM_CHANNEL:
        named = _DRUMS.search(title) and not _PITCHED.search(re.sub("(?i)bass.?drum", "", title))
        return bool(named) and (not voice.program or (voice.program in DRUM_KITS and short))
    if _DRUMS.search(title) or _PITCHED.search(title):
        return bool(_DRUMS.search(title))
    return not voice.program or (voice.program in DRUM_KITS and short)


def _one_player(voices: list[_Voice]) -> bool:
    """Notation programs give a staff several channels: for bends, or for arco and pizzicato."""
    programs = {voice.program for voice in voices}
    return None not in programs and (len(programs) == 1 or not overlap([v.notes for v in voices]))


def _titles(events: list[Event], tracks: int) -> list[str]:
    raw = [b""] * tracks
    for kind in (midi_events.TRACK_NAME, midi_events.INSTRUMENT_NAME):
        for event in events:
            if (event.kind, event.channel) == (META, kind) and not raw[event.track]:
                raw[event.track] = event.data.replace(b"\0", b" ").strip()
    return [" ".join(name.split()) for name in decode_names(raw)]
