"""Endless ensembles, performed from banks of single notes."""

import random
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatch
from functools import cache
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from torchphase.data import composition, effects
from torchphase.data.augmentation import Augmentation
from torchphase.data.bank import (
    INDEX,
    Source,
    additive_sources,
    recorded_sources,
    soundfont_sources,
)
from torchphase.data.composition import SYNTHESISER, Part
from torchphase.data.corpus import Corpus, Piece
from torchphase.data.performance import Written, drumming, section, speech
from torchphase.errors import InputError, check_choice, check_number
from torchphase.io import load_notes
from torchphase.io.notes import MIDI_SUFFIXES
from torchphase.score.instruments import INSTRUMENTS, Instrument
from torchphase.score.notes import Notes, Row

LEAD_IN = 0.7
"""Seconds that are played before a piece starts, so that it begins within the music."""

LEVEL = 0.05
"""The RMS of a part while it plays."""

SCORE_SUFFIXES = (*MIDI_SUFFIXES, ".mxl", ".musicxml", ".xml", ".krn", ".mei", ".csv")

Paths = str | Path | Sequence[str | Path] | None


class Played(Corpus):
    """Each player has an instrument of the bank and a style of their own. Every crop is new music.

    Parts are named after their instruments, and their notes have the pitches that were played.

    Args:
        bank: A folder of single notes with an ``index.csv``, or a list of them. docs/training.md
            gives its columns.
        soundfonts: General MIDI ``.sf2`` or ``.sf3`` files. They and additive synthesis play what
            the bank lacks.
        scores: A folder of scores, MIDI files or notes tables to play excerpts of.
        generated: The share of the music that is generated although there are scores.
        drums: The chance that a drummer joins in. Drums are in the mixture, and have no stem.
        unpitched: The chance of a crop of drums, speech or noise alone, which has no notes.
        conditions: Rooms, hum, MP3 and other changes to every piece. In training, ``augmentation``
            makes them too.
        held_out: Patterns such as ``vocalset-f*`` for the names of sets, SoundFonts and scores.
        split: ``training`` plays all but those, and ``held_out`` only those.
        pieces: How many fixed pieces there are, for ``evaluate`` and for validation.
        seconds: The length of those.
        sample_rate: In Hz.
        seed: Chooses those pieces.
        solos: The chance that music of a single part is kept, and not drawn again.

    Examples:
        >>> from torchphase.data import Played
        >>> piece = Played(seconds=2.0)[0]  # with no bank, all instruments are synthetic
        >>> piece.name, piece.audio.shape, len(piece.stems) == len(piece.notes.parts)
        ('ensemble-01', torch.Size([1, 32000]), True)
    """

    def __init__(
        self,
        bank: Paths = None,
        *,
        soundfonts: Paths = None,
        scores: str | Path | None = None,
        generated: float = 0.5,
        drums: float = 0.08,
        unpitched: float = 0.0,
        conditions: Augmentation | None = None,
        held_out: Sequence[str] = (),
        split: str = "training",
        pieces: int = 10,
        seconds: float = 10.0,
        sample_rate: int = 16000,
        seed: int = 0,
        solos: float = 1.0,
    ) -> None:
        check_number("solos", solos, 0, 1)
        for name, share in {"generated": generated, "drums": drums, "unpitched": unpitched}.items():
            check_number(name, share, 0, 1)
        check_choice("split", split, ("training", "held_out"))
        check_number("pieces", pieces, 1, whole=True)
        check_number("seconds", seconds, 0.5, 600)
        check_number("sample_rate", sample_rate, 8000, 192000, whole=True)
        check_number("seed", seed, 0, whole=True)
        patterns = [held_out] if isinstance(held_out, str) else held_out

        def taken(name: str) -> bool:
            return any(fnmatch(name, str(one)) for one in patterns) == (split == "held_out")

        self.banks = _paths(bank)
        self.soundfonts = _paths(soundfonts)
        sources = [source for folder in self.banks for source in recorded_sources(folder)]
        sources += [source for path in self.soundfonts for source in soundfont_sources(path)]
        self.sources = [source for source in sources if taken(source.name)] + additive_sources()
        self.scores = [path for path in _scores_under(scores) if taken(path.stem)]
        self.generated = generated
        self.drums = drums
        self.unpitched = unpitched
        self.solos = solos
        self.conditions = conditions
        self.varied = True
        self.seconds = seconds
        self.sample_rate = sample_rate
        self.seed = seed
        self.names = [f"ensemble-{number + 1:02}" for number in range(pieces)]

    def parts(self) -> list[str]:
        names = [*INSTRUMENTS, SYNTHESISER.name]
        return [_numbered(name, n) for name in names for n in (1, 2)]

    def files(self) -> list[Path]:
        return [*(folder / INDEX for folder in self.banks), *self.soundfonts, *self.scores]

    def __getitem__(self, index: int) -> Piece:
        return self.crop(index, self.seconds, random.Random(f"{self.seed} {self.names[index]}"))

    def crop(self, index: int, seconds: float, chance: random.Random) -> Piece:
        def draw(seconds: float) -> Piece:
            generator = np.random.default_rng(chance.getrandbits(64))
            whole = self._performed(self.names[index], seconds + LEAD_IN, generator)
            first = round(LEAD_IN * self.sample_rate)
            return whole.excerpt(first, first + round(seconds * self.sample_rate))

        return self.conditions(draw, seconds, None, chance) if self.conditions else draw(seconds)

    def _performed(self, name: str, seconds: float, chance: Generator) -> Piece:
        rate = self.sample_rate
        pitched = chance.random() >= self.unpitched
        parts = self._music(seconds, chance) if pitched else []
        for _ in range(8):
            if len(parts) == 1 and self.solos < 1 and chance.random() > self.solos:
                parts = self._music(seconds, chance)
        looseness = chance.uniform(0.003, 0.025)
        tuning = chance.normal(0, 0.1)
        drift = chance.normal(0, 0.3) / max(seconds, 20)  # semitones a second, for a choir
        drift *= all(part.instrument.family == "voice" for part in parts)
        stems: dict[str, np.ndarray] = {}
        rows: list[Row] = []
        seen = Counter[str]()
        for part in parts:
            timed = composition.articulated(part, looseness, chance)
            if notes := [
                (on, off, p + tuning + drift * on) for on, off, p in timed if on < seconds
            ]:
                seen[part.instrument.name] += 1
                title = _numbered(part.instrument.name, seen[part.instrument.name])
                stems[title], played = self._part(part.instrument, notes, seconds, chance)
                rows += [(*note, title) for note in played]
        tracks = np.array(list(stems.values()), np.float32).reshape(-1, 1, round(seconds * rate))
        audio = tracks.sum(0)
        if not pitched or chance.random() < self.drums:
            audio += _levelled(self._unpitched(pitched, seconds, chance), chance.uniform(-12, 3))
        notes_played = Notes.from_rows(rows, parts=list(stems))
        return Piece(name, torch.from_numpy(audio), rate, notes_played, torch.from_numpy(tracks))

    def _music(self, seconds: float, chance: Generator) -> list[Part]:
        if not self.scores or chance.random() < self.generated:
            parts = composition.compose(seconds, chance)
        else:
            score = _score(composition.pick(self.scores, chance))
            parts = composition.excerpt(score, seconds, chance, varied=self.varied)
        if self.varied and chance.random() < 0.12:  # the music starts or ends within the piece
            edge = chance.uniform(0.3, 0.7) * seconds
            after = chance.random() < 0.5
            parts = [
                Part(one, [n for n in notes if (n[0] > edge) == after]) for one, notes in parts
            ]
        return parts

    def _part(
        self, instrument: Instrument, notes: list[Written], seconds: float, chance: Generator
    ) -> tuple[np.ndarray, list[Written]]:
        source = self._source(instrument, np.array([note[2] for note in notes]), chance)
        together = {"voice": 0.2, "bowed": 0.07}.get(instrument.family, 0) * source.sustained
        players = int(chance.integers(2, 5)) if chance.random() < together else 1
        sound, played = section(
            source, notes, instrument.family, players, seconds, self.sample_rate, chance
        )
        if self.varied and chance.random() < 0.1:  # a sudden change of dynamics
            edge = composition.pick(played, chance)[0] * self.sample_rate
            ramp = np.clip((np.arange(len(sound)) - edge) / (0.02 * self.sample_rate) + 1, 0, 1)
            sound *= 10 ** (ramp * chance.uniform(-25, 10) / 20)
        return _levelled(sound, chance.normal(0, 1.5)), played

    def _source(self, instrument: Instrument, pitches: np.ndarray, chance: Generator) -> Source:
        """One that has samples near those pitches, or failing any a synthetic one."""
        choices = [source for source in self.sources if source.timbre == instrument.timbre]
        if not choices:
            kinds = (True, False) if instrument is SYNTHESISER else (instrument.family != "struck",)
            alike = [s for s in self.sources if s.sustained in kinds and s.timbre != "drums"]
            choices = [source for source in alike if not source.timbre] or alike
        reach = np.array([np.abs(pitches[:, None] - s.pitches).min(1).mean() for s in choices])
        odds = np.array([source.weight for source in choices]) * np.exp(-reach / 1.5)
        return choices[chance.choice(len(choices), p=odds / odds.sum())]

    def _unpitched(self, with_music: bool, seconds: float, chance: Generator) -> np.ndarray:
        kits = [source for source in self.sources if source.timbre == "drums"]
        if not with_music and chance.random() < 0.55:
            voice = self._source(INSTRUMENTS["voice"], chance.uniform(45, 62, 1), chance)
            return speech(voice, seconds, self.sample_rate, chance)
        if kits and (with_music or chance.random() < 0.6):
            return drumming(composition.pick(kits, chance), seconds, self.sample_rate, chance)
        shape = (round(seconds * self.sample_rate),)
        seeded = random.Random(int(chance.integers(2**62)))
        return effects.unpitched(shape, self.sample_rate, seeded).numpy()


class Rendered(Played):
    """`Played` by SoundFonts alone, with MIDI files in their own keys and tempi.

    Examples:
        >>> from torchphase.data import Rendered
        >>> piece = Rendered(["orchestra.sf2"], seconds=2.0)[0]  # doctest: +SKIP
        >>> piece.name, piece.audio.shape  # doctest: +SKIP
        ('ensemble-01', torch.Size([1, 64000]))
    """

    def __init__(
        self,
        soundfonts: Sequence[str | Path],
        midi: str | Path | None = None,
        pieces: int = 10,
        seconds: float = 10.0,
        sample_rate: int = 32000,
        seed: int = 0,
    ) -> None:
        if not _paths(soundfonts):
            raise InputError("soundfonts must name one file or more")
        sizes = {"pieces": pieces, "seconds": seconds, "sample_rate": sample_rate, "seed": seed}
        super().__init__(soundfonts=soundfonts, scores=midi, generated=0, drums=0, **sizes)  # type: ignore[arg-type]
        self.sources = [s for s in self.sources if s.name != "additive"]
        self.varied = False


def _paths(given: Paths) -> list[Path]:
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    return [Path(str(path)).expanduser() for path in listed]


def _scores_under(folder: str | Path | None) -> list[Path]:
    files = [path for root in _paths(folder) for path in root.rglob("[!.]*")]
    scores = sorted(path for path in files if path.suffix.lower() in SCORE_SUFFIXES)
    if folder is not None and not scores:
        raise InputError(f"{folder}: holds no MIDI files or scores")
    return scores


@cache
def _score(path: Path) -> Notes:
    if not len(score := load_notes(path)):
        raise InputError(f"{path}: holds no notes")
    return score


def _numbered(name: str, number: int) -> str:
    return name if number == 1 else f"{name}_{number}"


def _levelled(sound: np.ndarray, decibels: float) -> np.ndarray:
    """At `LEVEL` plus so many dB, while it sounds."""
    power = np.square(sound[: len(sound) // 256 * 256]).reshape(-1, 256).mean(1)
    playing = power[power >= 1e-3 * power.max()].mean()
    return sound * np.float32(LEVEL * 10 ** (decibels / 20) / max(playing**0.5, 1e-6))
