"""How players turn written notes into sound: intonation, vibrato, slides, legato and dynamics."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from torchphase.data.bank import OVERSAMPLING, Sample, Sampler, Source

Written = tuple[float, float, float]
"""Onset and offset in seconds, and MIDI pitch."""

CONTROL = 8
"""Samples for which pitch and level hold still."""

JOINED = 0.04
"""Seconds within which one note follows another closely enough to be slurred to it."""

RELEASES = 5
"""Time constants for which a released note is played."""


@dataclass(frozen=True)
class Style:
    """One player's habits. Pitches are in semitones, times in seconds, and levels in dB.

    Attributes:
        tuning: Of all notes.
        intonation: The standard deviation of each note's pitch.
        vibrato: Its usual depth, either way.
        wander: The standard deviation of the pitch within a note.
        legato: The chance that a note is slurred to the one before.
        slide: The chance that a slurred note slides from there, and that another is scooped.
        release: The time constant with which a note ends.
        accents: The standard deviation of each note's level.
        swell: That of the level within a note.
        consonants: The chance of a consonant before a note that is not slurred.
    """

    tuning: float
    intonation: float
    vibrato: float = 0.0
    wander: float = 0.0
    legato: float = 0.0
    slide: float = 0.0
    release: float = 0.03
    accents: float = 2.0
    swell: float = 0.0
    consonants: float = 0.0

    @classmethod
    def of(cls, family: str, sustained: bool, chance: Generator) -> "Style":
        """A random player of an instrument of that family."""
        between = chance.uniform
        if not sustained or family == "organ":
            release = float(np.exp(between(np.log(0.012), np.log(0.14))))
            return cls(chance.normal(0, 0.03), 0.02, release=release, accents=between(1, 5))
        sung = family == "voice"
        widest, wander, slide, error = {
            "voice": (1.2, 0.35 if chance.random() < 0.3 else 0.16, between(0.5, 1), 0.28),
            "bowed": (0.35, 0.04, between(0, 0.25), 0.1),
            "wind": (0.2, 0.03, between(0, 0.05), 0.1),
        }.get(family, (1.3 * (chance.random() < 0.4), 0.0, between(0, 0.1), 0.05))
        return cls(
            tuning=chance.normal(0, 0.13 if sung else 0.05),
            intonation=error * between(0.3, 1),
            vibrato=widest * chance.random() ** 2,
            wander=wander * between(0.3, 1),
            legato=between(0.1, 0.9),
            slide=slide,
            release=between(0.01, 0.06),
            accents=between(1, 3),
            swell=between(0, 3),
            consonants=0.6 * sung,
        )


class Track:
    """One player's sound, as notes are added to it."""

    def __init__(self, source: Source, seconds: float, rate: int, chance: Generator) -> None:
        self.sampler: Sampler = source.sampler(rate, chance)
        self.sustained = source.sustained
        self.rate = rate
        self.chance = chance
        self.sound = np.zeros(round(seconds * rate), np.float32)

    def perform(self, notes: Sequence[Written], style: Style) -> list[Written]:
        """Play notes that are sorted by onset. Returns their pitches and lengths as they sound."""
        chance = self.chance
        played: list[Written] = []
        joined = [abs(b[0] - a[1]) < JOINED for a, b in pairwise(notes)]
        slurred = [
            False,
            *(
                close and a[2] != b[2] and chance.random() < style.legato
                for close, a, b in zip(joined, notes, notes[1:], strict=False)
            ),
            False,
        ]
        for index, (onset, offset, pitch) in enumerate(notes):
            pitch += style.tuning + chance.normal(0, style.intonation)
            before = played[-1][2] if slurred[index] else None
            if slurred[index + 1]:
                offset = notes[index + 1][0]
            if index and before is None and chance.random() < style.consonants:
                self.consonant(onset)
            sounded = self._note(onset, offset - onset, pitch, before, slurred[index + 1], style)
            played.append((onset, onset + sounded, pitch))
        return played

    def _note(
        self,
        onset: float,
        length: float,
        pitch: float,
        before: float | None,
        slurs: bool,
        style: Style,
    ) -> float:
        """``before`` is the pitch that it is slurred from. Returns the seconds that it lasts."""
        chance = self.chance
        sliding = self.chance.random() < style.slide
        release = chance.uniform(0.008, 0.025) if slurs else style.release
        glide = min(chance.uniform(0.01, 0.06), length / 5)
        early = 0.0 if before is None else 0.7 * glide if sliding else 0.008
        sample = self.sampler(pitch, length + RELEASES * release + early)
        if not self.sustained:
            speed = OVERSAMPLING * self.rate * 2 ** ((pitch - sample.pitch) / 12)
            length = min(length, sample.audible / speed)
        time = self.control_times(early + length + RELEASES * release)
        bend = np.full(len(time), pitch)
        level = np.exp(-np.maximum(time - early - length + 0.015 * slurs, 0) / release)
        level *= 10 ** (chance.normal(0, style.accents) / 20)
        if style.vibrato or style.wander:
            cycle = np.sin(2 * np.pi * (chance.uniform(4.5, 7) * time + chance.random()))
            vibrato = cycle * np.minimum(1, time / chance.uniform(0.01, 0.5))
            bend += style.vibrato * chance.uniform(0.6, 1) * vibrato
            bend += style.wander * self._wobble(time, 7)
            level *= 1 + 0.4 * chance.random() ** 3 * vibrato
            level *= 10 ** (style.swell * self._wobble(time, 3) / 20)
        if sliding:
            leap = chance.normal(-0.6, 0.8) if before is None else np.clip(before - pitch, -7, 7)
            bend += leap * np.exp(-time / glide)
        if not slurs and chance.random() < style.consonants / 2:  # a singer lets the pitch fall
            bend += chance.normal(-0.8, 0.8) * np.exp(np.minimum(time - early - length, 0) / glide)
        skip = 0.0
        if before is not None or (self.sustained and chance.random() < 0.15):
            skip = chance.uniform(0.04, 0.3)
            level *= np.minimum(1, time / chance.uniform(0.012, 0.05))
        self.add(sample, onset - early, bend, level * np.minimum(1, time / 0.002 + 0.3), skip)
        return length

    def control_times(self, seconds: float) -> np.ndarray:
        return np.arange(int(seconds * self.rate / CONTROL) + 1) * (CONTROL / self.rate)

    def add(
        self, sample: Sample, start: float, pitch: np.ndarray, level: np.ndarray, skip: float = 0.0
    ) -> None:
        """Read a sample along a pitch and level at `control_times`, from ``skip`` seconds in."""
        first = round(start * self.rate)
        count = min(len(pitch), -((first - len(self.sound)) // CONTROL))
        if count <= 0:
            return
        step = OVERSAMPLING * np.exp2((pitch[:count] - sample.pitch) / 12)
        place = (step.cumsum() - step) * CONTROL
        place += min(skip * OVERSAMPLING * self.rate, 0.3 * sample.audible)
        place = (place[:, None] + step[:, None] * np.arange(CONTROL)).ravel()
        if self.sustained and place[-1] > (turn := 0.8 * sample.audible):
            span = 0.5 * sample.audible  # a held note goes back and forth over its steady part
            late = place[place.searchsorted(turn) :]
            late[:] = turn - span + np.abs((late - turn) % (2 * span) - span)
        index = place.astype(np.intp)
        left = sample.data.take(index, mode="clip").astype(np.float32)
        sound = left + (place - index).astype(np.float32) * (
            sample.data[1:].take(index, mode="clip") - left
        )
        sound *= (level[:count] * sample.gain).astype(np.float32).repeat(CONTROL)
        self._mix(sound, first)

    def consonant(self, end: float) -> None:
        """A hiss or a stop that ends then, and interrupts what was sounding."""
        chance = self.chance
        window = np.hanning(round(chance.uniform(0.03, 0.13) * self.rate)).astype(np.float32)
        first = round(end * self.rate) - len(window) * 4 // 5
        if 0 <= first <= len(self.sound) - len(window):
            self.sound[first : first + len(window)] *= 1 - chance.uniform(0.6, 1) * window
            hiss = np.diff(
                chance.standard_normal(len(window) + 2, np.float32), int(chance.integers(3))
            )
            self._mix(hiss[: len(window)] * window * 0.25 * chance.random() ** 2, first)

    def _mix(self, sound: np.ndarray, first: int) -> None:
        target = self.sound[max(first, 0) : max(first + len(sound), 0)]
        target += sound[max(-first, 0) :][: len(target)]

    def _wobble(self, time: np.ndarray, per_second: float) -> np.ndarray:
        points = self.chance.normal(size=int(time[-1] * per_second) + 2)
        return np.interp(time * per_second, np.arange(len(points)), points)


def section(
    source: Source,
    notes: Sequence[Written],
    family: str,
    players: int,
    seconds: float,
    rate: int,
    chance: Generator,
) -> tuple[np.ndarray, list[Written]]:
    """The sound of so many players of one part, and its notes at their mean pitch."""
    sound = np.zeros(round(seconds * rate), np.float32)
    played = []
    for player in range(players):
        track = Track(source, seconds, rate, chance)
        late = chance.normal(0, 0.02) * (player > 0)
        own = [(onset + late, offset + late, pitch) for onset, offset, pitch in notes]
        played.append(track.perform(own, Style.of(family, source.sustained, chance)))
        sound += track.sound
    return sound, [tuple(note) for note in np.mean(played, 0).tolist()]


def speech(source: Source, seconds: float, rate: int, chance: Generator) -> np.ndarray:
    """Syllables on a voice that never holds a pitch."""
    track = Track(source, seconds, rate, chance)
    onset = chance.uniform(0, 0.3)
    centre = np.clip(chance.uniform(42, 60), source.pitches.min() - 5, source.pitches.max())
    pitch = centre
    spread = chance.uniform(0.8, 3)
    while onset < seconds:
        length = chance.uniform(0.06, 0.28)
        time = track.control_times(length + 0.03)
        share = time / time[-1]
        goal = centre + chance.normal(0, spread)
        contour = (
            pitch + (goal - pitch) * share + chance.normal(0, spread / 2) * np.sin(np.pi * share)
        )
        level = np.sin(np.pi * share).clip(0) ** 0.6 * 10 ** (chance.normal(0, 3) / 20)
        if chance.random() < 0.6:
            track.consonant(onset)
        track.add(track.sampler(pitch, length / 2), onset, contour, level, chance.uniform(0, 0.2))
        pitch = goal + chance.normal(0, spread / 2)
        onset += length + chance.choice([0, 0.05, 0.1, 0.5], p=[0.4, 0.3, 0.22, 0.08])
    return track.sound


def drumming(kit: Source, seconds: float, rate: int, chance: Generator) -> np.ndarray:
    """A few drums and cymbals, each with its own pattern over one pulse."""
    track = Track(kit, seconds, rate, chance)
    pulse = chance.uniform(0.11, 0.3)
    for key in chance.choice(kit.pitches, chance.integers(2, 6)):
        sample = track.sampler(key, 1.0)
        gain = 10 ** (chance.normal(0, 5) / 20)
        time = track.control_times(min(1.0, sample.audible / OVERSAMPLING / rate))
        pitch = np.full(len(time), sample.pitch + chance.normal(0, 1.5))
        pattern = np.resize(chance.random(8) < chance.uniform(0.15, 0.6), int(seconds / pulse) + 1)
        for onset in np.flatnonzero(pattern) * pulse:
            track.add(sample, onset, pitch, gain * chance.uniform(0.5, 1) * (1 - time / time[-1]))
    return track.sound
