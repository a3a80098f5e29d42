"""What reaches a MIDI channel from outside: tuning, the choice of drums, and the zones of MPE."""

import re
from bisect import bisect_right
from collections.abc import Sequence

from torchphase.io.midi_channel import DATA_COARSE, DATA_FINE, NON_REGISTERED, PEDALS, REGISTERED
from torchphase.io.midi_events import CONTROL, NOTE_ON, PROGRAM, SYSTEM_EXCLUSIVE, Event

BANK, DRUM_BANKS, MELODIC_BANK = 0, (120, 126, 127), 121
"""General MIDI 2 keeps its kits in bank 120, and Yamaha's XG in the last two."""

MPE_CONFIGURATION = [0, 6]
MPE_BEND_RANGE = 48

_RESET = re.compile(rb"\x7e.\x09[\x01\x03]|\x41.\x42\x12\x40\0\x7f|\x43.\x4c\0\0\x7e", re.S)
_UNIVERSAL_TUNING = re.compile(rb"\x7f.\x04([\x03\x04])(.)(.)", re.S)
_MAKERS_TUNING = re.compile(rb"(?:\x41.\x42\x12\x40\0\0|\x43.\x4c\0\0\0)([\0-\x0f]{4})", re.S)
_MAKERS_SHIFT = re.compile(rb"(?:\x41.\x42\x12\x40\0\x05|\x43.\x4c\0\0\x06)(.)", re.S)
_KEY_TUNING = re.compile(rb"[\x7e\x7f].\x08[\x01-\x09]", re.S)
_GS_DRUMS = re.compile(rb"\x41.\x42\x12\x40([\x10-\x1f])\x15(.)", re.S)
_XG_DRUMS = re.compile(rb"\x43.\x4c\x08([\0-\x0f])\x07(.)", re.S)


class System:
    """The system-exclusive messages of General MIDI, Roland's GS and Yamaha's XG.

    Attributes:
        drums: For each channel of which they say so, whether it plays drums.
        retunes_keys: Whether there is a tuning of single keys or of the scale, which is not read.
    """

    def __init__(self, events: Sequence[Event]) -> None:
        self.drums: dict[int, bool] = {}
        self.retunes_keys = False
        self._ticks = [0]
        self._tunings = [0.0]
        fine = coarse = 0.0
        for event in (event for event in events if event.kind == SYSTEM_EXCLUSIVE):
            if _RESET.match(event.data):
                fine = coarse = 0.0
            elif found := _UNIVERSAL_TUNING.match(event.data):
                kind, low, high = (group[0] for group in found.groups())
                fine, coarse = (
                    ((high << 7 | low) / 8192 - 1, coarse) if kind == 3 else (fine, high - 64)
                )
            elif found := _MAKERS_TUNING.match(event.data):  # four nibbles, in tenths of a cent
                fine = (int("".join(f"{nibble:x}" for nibble in found[1]), 16) - 1024) / 1000
            elif found := _MAKERS_SHIFT.match(event.data):
                coarse = found[1][0] - 64
            elif found := _GS_DRUMS.match(event.data):  # its first block is that of channel 10
                block = found[1][0] & 15
                self.drums[9 if block == 0 else block - (block < 10)] = bool(found[2][0])
            elif found := _XG_DRUMS.match(event.data):
                self.drums[found[1][0]] = bool(found[2][0])
            self.retunes_keys |= bool(_KEY_TUNING.match(event.data))
            self._ticks.append(event.tick)
            self._tunings.append(fine + coarse)

    def tuning(self, tick: float) -> float:
        """The master tuning, in semitones."""
        return self._tunings[bisect_right(self._ticks, tick) - 1]


def drums_by_bank(events: Sequence[Event]) -> bool | None:
    """Whether the bank of a channel's first note is of drums; None if it does not say."""
    bank = chosen = None
    for event in events:
        if event.kind == NOTE_ON:
            break
        if event.kind == CONTROL and event.data[0] == BANK:
            bank = event.data[1]
        elif event.kind == PROGRAM:
            chosen = bank
    chosen = bank if chosen is None else chosen
    return True if chosen in DRUM_BANKS else False if chosen == MELODIC_BANK else None


def mpe_zone(master: int, events: Sequence[Event]) -> tuple[range, int]:
    """The channels that a master channel's events claim for single notes, and from which tick."""
    parameter = [127, 127]
    members = (range(0), 0)
    for event in (event for event in events if event.kind == CONTROL and master in (0, 15)):
        number, value = event.data
        if number in REGISTERED:
            parameter[REGISTERED.index(number)] = value
        elif number == DATA_COARSE and parameter == MPE_CONFIGURATION and value:
            count = min(value, 15)
            members = range(1, count + 1) if master == 0 else range(15 - count, 15), event.tick
    return members


def shared_in_zone(master: Sequence[Event], members: Sequence[Event], tick: int) -> list[Event]:
    """What each member also hears: the zone's bend range, and the master's pedals."""
    usual = [(number, 0) for number in REGISTERED] + [(DATA_COARSE, MPE_BEND_RANGE)]
    usual += [(number, 127) for number in REGISTERED]
    return [
        *(Event(tick, 0, CONTROL, 0, bytes(pair)) for pair in usual),
        *filter(is_parameter, members),
        *(event for event in master if event.kind == CONTROL and event.data[0] in PEDALS),
    ]


def is_parameter(event: Event) -> bool:
    """Whether it selects a parameter, or enters its value."""
    numbers = (*REGISTERED, *NON_REGISTERED, DATA_COARSE, DATA_FINE)
    return event.kind == CONTROL and event.data[0] in numbers
