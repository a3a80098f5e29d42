"""Banks of single notes to play music from: recordings, SoundFonts and additive synthesis."""

import csv
import io
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from torchphase.dsp.waveform import resampled
from torchphase.errors import InputError, blaming
from torchphase.io import load_audio
from torchphase.score.instruments import INSTRUMENTS, Instrument, instrument_named
from torchphase.text import decode_text

OVERSAMPLING = 2
"""Samples are held at this many times the rate of the music, so that linear interpolation does."""

INDEX = "index.csv"
SAMPLE_SECONDS = 3.0
ENVELOPE_SECONDS = 0.01
ATTACK_LEVEL, DEAD_LEVEL = 0.2, 0.015
"""Shares of its highest level at which a sample has begun to sound, and has died away."""

DRUM_KEYS = (35, 36, 37, 38, 40, 42, 42, 44, 45, 46, 48, 49, 51, 51, 53, 59)
"""Of General MIDI's drum kit."""

VOWELS = (
    (750, 1200, 2700),
    (450, 1900, 2600),
    (300, 2250, 3000),
    (450, 800, 2700),
    (330, 700, 2600),
)
"""The first three formants of a, e, i, o and u, in Hz."""


@dataclass(frozen=True)
class Sample:
    """One note.

    Attributes:
        data: At `OVERSAMPLING` times the rate of the music, from the start of the attack.
        gain: Brings ``data`` to an RMS of 1 over its first half second.
        pitch: Fractional MIDI number.
        audible: How many entries of ``data`` pass before it has died away.
    """

    data: np.ndarray
    gain: float
    pitch: float
    audible: int

    @classmethod
    def of(cls, sound: np.ndarray, rate: int, pitch: float) -> "Sample":
        """From a recording at ``rate`` Hz, less any silence or slow swell before its attack."""
        step = round(ENVELOPE_SECONDS * rate)
        sound = np.pad(sound, (0, -len(sound) % step + step))
        level = sound.reshape(-1, step).std(1)
        first = max(0, int((level >= ATTACK_LEVEL * level[:100].max()).argmax()) - 1)
        last = int(np.flatnonzero(level >= DEAD_LEVEL * level.max())[-1]) + 1
        data = (sound[first * step :] * (32767 / max(np.abs(sound).max(), 1e-9))).astype(np.int16)
        gain = 1 / max(float(data[: rate // 2].std()), 1.0)
        return cls(data, gain, pitch, max(last - first, 2) * step)


Sampler = Callable[[float, float], Sample]
"""One player's instrument: from a pitch and the seconds that are needed to a sample near it."""


@dataclass(kw_only=True)
class Source(ABC):
    """One instrument or singer.

    Attributes:
        name: That of its set or file.
        timbre: The transcriber's class of its instrument.
        sustained: Whether a note can be held. If not, it dies away.
        pitches: Those that it has.
        weight: How often it is chosen, in proportion.
    """

    name: str
    timbre: str
    sustained: bool
    pitches: np.ndarray
    weight: float = 1.0

    @abstractmethod
    def sampler(self, rate: int, chance: Generator) -> Sampler:
        """For one player of music at ``rate`` Hz."""


@dataclass(kw_only=True)
class Sampled(Source):
    """``sounds`` make each pitch's sample for a rate, when it is first played."""

    sounds: list[Callable[[int], Sample]]

    def sampler(self, rate: int, chance: Generator) -> Sampler:
        size = chance.normal(0, 1.0)  # playing neighbouring samples moves the formants

        def nearest(pitch: float, seconds: float) -> Sample:
            distance = np.abs(self.pitches - pitch - size) + chance.uniform(0, 2, len(self.pitches))
            return self.sounds[int(distance.argmin())](rate)

        return nearest


@dataclass(kw_only=True)
class Additive(Source):
    """Each player has a random spectrum, and each note passes from one waveform to another."""

    def sampler(self, rate: int, chance: Generator) -> Sampler:
        spectrum = (_vocal_tract if self.timbre == "voice" else _any_spectrum)(chance)
        decay = np.exp(chance.uniform(-1, 1.6))
        fine = rate * OVERSAMPLING

        def note(pitch: float, seconds: float) -> Sample:
            period = max(4, round(fine / (440 * 2 ** ((pitch - 69) / 12))))
            number = np.arange(1, max(2, int(0.45 * rate * period / fine) + 1))
            turn = np.exp(2j * np.pi * chance.random(len(number)))
            start, end = (spectrum(number, fine / period) * turn for _ in range(2))
            time = np.arange(int(1.3 * seconds * fine / period) + 2)[:, None] * period / fine
            if self.sustained:
                passed = np.clip(time / chance.uniform(0.2, 2), 0, 1)
                level = np.ones_like(time)
            else:
                end = start / number
                passed = 1 - np.exp(-decay * time)
                level = np.exp(-decay * time)
            waves = np.fft.irfft(np.pad([start, end], ((0, 0), (1, 0))), period).astype(np.float32)
            data = (np.hstack([1 - passed, passed]) * level).astype(np.float32) @ waves
            audible = data.size if self.sustained else min(data.size, int(4 * fine / decay))
            exact = 69 + 12 * np.log2(fine / period / 440)
            return Sample(data.ravel(), 1 / float(waves[0].std()), exact, audible)

        return note


def _any_spectrum(chance: Generator) -> Callable[[np.ndarray, float], np.ndarray]:
    slope = chance.choice([chance.uniform(0.5, 1.8), chance.uniform(1, 4)], p=[0.8, 0.2])
    even = chance.choice([1, 1, 1, 1, 0.1, 0.3, 3, 8])
    rough = chance.choice([0, 0.3, 0.7])
    own = np.exp(rough * chance.normal(size=1024))
    count = chance.choice([4, 12, 24, 1024, 1024])

    def amplitudes(number: np.ndarray, hertz: float) -> np.ndarray:
        shape = number**-slope * np.where(number % 2, 1, even) * own[number % len(own)]
        return shape * (number <= count) * np.exp(0.3 * rough * chance.normal(size=len(number)))

    return amplitudes


def _vocal_tract(chance: Generator) -> Callable[[np.ndarray, float], np.ndarray]:
    size = chance.uniform(0.9, 1.2)
    slope = chance.uniform(0.7, 1.6)

    def amplitudes(number: np.ndarray, hertz: float) -> np.ndarray:
        formants = np.r_[VOWELS[chance.integers(5)], 3500] * size * chance.uniform(0.9, 1.1, 4)
        ratio = number[:, None] * hertz / formants
        damping = np.array([110, 130, 180, 300]) / formants
        return number**-slope / np.abs(1 - ratio**2 + 1j * ratio * damping).prod(1)

    return amplitudes


def additive_sources() -> list[Source]:
    """A singer, and a held and a struck tone of no instrument."""
    kinds = (("voice", True, 4.0), ("", True, 1.0), ("", False, 1.0))
    return [
        Additive(name="additive", timbre=timbre, sustained=held, pitches=np.arange(128), weight=w)
        for timbre, held, w in kinds
    ]


def recorded_sources(folder: Path) -> list[Source]:
    """The sets of a folder whose ``index.csv`` has ``file``, ``instrument`` and ``pitch``."""
    sets = defaultdict(list)
    with blaming(path := folder / INDEX):
        for line, row in enumerate(table_rows(path, ("file", "instrument", "pitch")), 2):
            with blaming(f"row {line}"):
                key, entry = _entry(folder, row)
            sets[key].append(entry)
        if not sets:
            raise InputError("lists no notes")
    return [
        Sampled(
            name=name,
            timbre=timbre,
            sustained=sustained,
            pitches=np.array([pitch for _, pitch in entries]),
            sounds=[partial(_recorded, *entry) for entry in entries],
            weight=3.0 if sustained or INSTRUMENTS[timbre].family == "struck" else 0.7,
        )
        for (name, timbre, sustained, _), entries in sets.items()
    ]


def table_rows(path: Path, required: tuple[str, ...]) -> list[dict[str, str]]:
    """Of a CSV file with a header, as spreadsheets save it."""
    text = decode_text(path.read_bytes(), path)
    lines = [line for line in text.splitlines() if line.strip(" \t,;")]
    while lines and "file" not in lines[0].casefold():  # a title
        del lines[0]
    delimiter = max(",;\t", key=lines[0].count) if lines else ","
    header, *rows = list(csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter)) or [[]]
    names = [name.strip().casefold() for name in header]
    if missing := [name for name in required if name not in names]:
        raise InputError(f"has no column {missing[0]!r}")
    return [dict(zip(names, map(str.strip, row), strict=False)) for row in rows]


def _entry(
    folder: Path, row: dict[str, str]
) -> tuple[tuple[str, str, bool, str], tuple[Path, float]]:
    """The key of the row's set, and its file and pitch."""
    instrument = instrument_named(name := row.get("instrument", ""))
    if instrument is None:
        raise InputError(f"{name!r} is not a known instrument")
    if instrument.name == "bass":
        instrument = INSTRUMENTS["double_bass"]
    try:
        pitch, cents = (float((row.get(k) or "0").replace(",", ".")) for k in ("pitch", "cents"))
    except ValueError:
        pitch = cents = np.nan
    if not (0 < pitch <= 127 and abs(cents) <= 100):
        raise InputError("the pitch must be a MIDI number, and the cents within ±100")
    if not (file := folder / row.get("file", "").replace("\\", "/")).is_file():
        raise InputError(f"{file}: no such file")
    stated = row.get("sustained", "").casefold()
    sustained = stated not in ("0", "false", "no") if stated else instrument.family != "struck"
    key = row.get("set") or folder.name, instrument.timbre, sustained, row.get("style", "")
    return key, (file, pitch + cents / 100)


@cache
def _recorded(path: Path, pitch: float, rate: int) -> Sample:
    audio, own = load_audio(path)
    return _sample(audio.mean(0)[: round(2 * SAMPLE_SECONDS * own)], own, rate, pitch)


def _sample(sound: torch.Tensor, own: int, rate: int, pitch: float) -> Sample:
    fine = resampled(resampled(sound, own, rate), rate, OVERSAMPLING * rate)
    return Sample.of(fine.numpy(), OVERSAMPLING * rate, pitch)


def soundfont_sources(path: Path) -> list[Source]:
    """Every program of the table of instruments, and with the timbre ``drums`` the drum kit."""
    with blaming(path), path.open("rb") as file:
        if file.read(12)[8:] != b"sfbk":
            raise InputError("is not a SoundFont")

    def source(timbre: str, held: bool, program: int, keys: np.ndarray) -> Source:
        sounds: list = [partial(_rendered, path, program, int(key)) for key in keys]
        return Sampled(name=path.name, timbre=timbre, sustained=held, pitches=keys, sounds=sounds)

    players: dict[int, Instrument] = {}
    for instrument in INSTRUMENTS.values():
        for rank, program in enumerate(instrument.programs):
            if program not in players or (not rank and players[program].programs[0] != program):
                players[program] = instrument
    plucked_bass = INSTRUMENTS["double_bass"].programs[1]
    pitched = [
        source(
            one.timbre,
            one.family != "struck" and program != plucked_bass,
            program,
            np.arange(one.low, one.high + 1, 2),
        )
        for program, one in players.items()
    ]
    return [*pitched, source("drums", False, -1, np.array(DRUM_KEYS))]


@cache
def _rendered(path: Path, program: int, key: int, rate: int) -> Sample:
    """Program −1 is the drum kit, which may be silent. Another that is missing plays as 0."""
    with blaming(path):
        synth = _synthesiser(path)
        bank, program = (128, 0) if program < 0 else (0, program)
        if not synth.sfpreset_name(0, bank, program):
            if bank:
                return Sample.of(np.zeros(rate), rate, key)
            if not synth.sfpreset_name(0, 0, 0):
                raise InputError(f"has neither program {program} nor 0 in bank 0")
            program = 0
    synth.program_select(0, 0, bank, program)
    synth.noteon(0, key, (60, 85, 110)[key // 2 % 3])
    stereo = np.frombuffer(synth.generate_simple(int(SAMPLE_SECONDS * synth.samplerate)), "float32")
    synth.sounds_off()
    synth.generate_simple(synth.samplerate // 4)  # the voices die, so no note hears the last
    return _sample(torch.tensor(stereo).view(-1, 2).mean(1), synth.samplerate, rate, key)


@cache
def _synthesiser(path: Path) -> Any:
    try:
        from tinysoundfont import Synth
    except ImportError as error:
        raise InputError("SoundFonts need `pip install --no-deps tinysoundfont`") from error
    synthesiser = Synth(samplerate=44100)
    try:
        synthesiser.sfload(str(path))
    except RuntimeError as error:
        raise InputError("is a damaged SoundFont") from error
    return synthesiser
