"""Endless ensembles, played by SoundFonts."""

import math
import random
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchphase.data.composition import INSTRUMENTS, cast, compose
from torchphase.data.corpus import Corpus, Piece
from torchphase.errors import InputError, blaming, check_number
from torchphase.io import load_notes
from torchphase.io.notes import MIDI_SUFFIXES
from torchphase.score.notes import Notes, Row

BLOCK = 0.008
"""Seconds between changes of pitch. Notes start and end on this grid."""

LEAD_IN = 1.0
"""Seconds that are played before a piece starts, so that it begins within the music."""

CHANNELS, MOST_PARTS = 16, 6


class Rendered(Corpus):
    """Each part is played with its own tuning, vibrato, scoops and swells. Every crop is new music.

    Args:
        soundfonts: General MIDI ``.sf2`` or ``.sf3`` files.
        midi: A folder of MIDI files to play excerpts of, on instruments that suit their parts'
            ranges. By default the music is generated.
        pieces: How many fixed pieces there are, for ``evaluate`` and for validation.
        seconds: The length of those.
        sample_rate: In Hz. The synthesiser aliases at low rates.
        seed: Chooses those pieces.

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
        check_number("pieces", pieces, 1, whole=True)
        check_number("seconds", seconds, 0.5, 600)
        check_number("sample_rate", sample_rate, 8000, 192000, whole=True)
        check_number("seed", seed, 0, whole=True)
        listed = soundfonts if isinstance(soundfonts, list | tuple) else [soundfonts]
        self.soundfonts = [Path(str(path)).expanduser() for path in listed]
        if not self.soundfonts:
            raise InputError("soundfonts must name one file or more")
        for path in self.soundfonts:
            with blaming(path), path.open("rb") as file:
                if file.read(12)[8:] != b"sfbk":
                    raise InputError("is not a SoundFont")
        self._scores: list[Path] = []
        if midi is not None:
            files = Path(midi).expanduser().rglob("[!.]*")
            self._scores = sorted(path for path in files if path.suffix.lower() in MIDI_SUFFIXES)
            if not self._scores:
                raise InputError(f"{midi}: holds no MIDI files")
        self.seconds, self.sample_rate, self.seed = seconds, sample_rate, seed
        self.names = [f"ensemble-{number + 1:02}" for number in range(pieces)]

    def parts(self) -> list[str]:
        return list(INSTRUMENTS)

    def files(self) -> list[Path]:
        return [*self.soundfonts, *self._scores]

    def __getitem__(self, index: int) -> Piece:
        return self.crop(index, self.seconds, random.Random(f"{self.seed} {self.names[index]}"))

    def crop(self, index: int, seconds: float, chance: random.Random) -> Piece:
        rate, whole = self.sample_rate, seconds + LEAD_IN
        block = round(BLOCK * rate)
        written = self._excerpt(whole, chance) if self._scores else compose(whole, chance)
        rows, period = [], block / rate
        for onset, offset, pitch, name in written:
            first = round(onset / period)
            rows.append(
                (first * period, max(round(offset / period), first + 2) * period, pitch, name)
            )
        notes, stems = Notes.from_rows(rows), []
        for part, name in enumerate(notes.parts):
            path, own = chance.choice(self.soundfonts), notes[notes.part == part]
            with blaming(path):
                stems.append(_play(_synthesiser(path, rate), own, name, block, whole, chance))
        stacked = torch.stack(stems)[:, None] if stems else torch.zeros(0, 1, round(whole * rate))
        piece = Piece(self.names[index], stacked.sum(0), rate, notes, stacked)
        return piece.excerpt(round(LEAD_IN * rate), round(whole * rate))

    def _excerpt(self, seconds: float, chance: random.Random) -> list[Row]:
        path = chance.choice(self._scores)
        if not len(score := load_notes(path)):
            raise InputError(f"{path}: holds no notes")
        start = float(score.onset[chance.randrange(len(score))]) - LEAD_IN
        start = max(-LEAD_IN, min(start, float(score.offset.max()) - seconds))
        score, rows, taken = score.excerpt(start, start + seconds), [], list[str]()
        playing = score.part.unique().tolist()
        for part in chance.sample(playing, min(len(playing), MOST_PARTS)):
            own = score[score.part == part]
            low, high = map(float, own.pitch.aminmax())
            taken.append(cast(low, high, own.polyphony() > 2, taken, chance))
            rows += [(max(on, 0.0), off, pitch, taken[-1]) for on, off, pitch, _ in own]
        return rows


@cache
def _synthesiser(path: Path, sample_rate: int) -> Any:
    try:
        from tinysoundfont import Synth
    except ImportError as error:
        raise InputError("rendering needs `pip install --no-deps tinysoundfont`") from error
    synthesiser = Synth(samplerate=sample_rate)
    try:
        synthesiser.sfload(str(path))
    except RuntimeError as error:
        raise InputError("is a damaged SoundFont") from error
    return synthesiser


def _play(
    synth: Any, notes: Notes, name: str, block: int, seconds: float, chance: random.Random
) -> Tensor:
    """One part, at an RMS of 0.05. Each note takes a channel of its own, to bend by itself."""
    instrument, period = INSTRUMENTS[name], block / synth.samplerate
    program = instrument.program if synth.sfpreset_name(0, 0, instrument.program) else 0
    for channel in range(CHANNELS):
        try:
            synth.program_select(channel, 0, 0, program)
        except RuntimeError as error:
            raise InputError(f"has neither program {instrument.program} nor 0 in bank 0") from error
    tuning, loudness = chance.gauss(0, 0.06), chance.randint(55, 105)
    freedom = 0.0 if instrument.struck else chance.choice((0.3, 0.6, 1, 2))
    depth = freedom * chance.choice((0, 0.04, 0.12, 0.25))
    events: list[list[tuple[Any, ...]]] = [[] for _ in range(math.ceil(seconds / period) + 1)]
    for number, (onset, offset, pitch, _) in enumerate(notes):
        first, last, channel = round(onset / period), round(offset / period), number % CHANNELS
        time = np.arange(max(0, min(last, len(events)) - first) if freedom else 1) * period
        wobble = np.sin(2 * np.pi * (chance.uniform(4.5, 7) * time + chance.random()))
        bend = (
            tuning
            + chance.gauss(0, 0.015 + 0.05 * freedom)
            + depth * wobble * np.minimum(time / 0.2, 1)
        )
        bend += chance.gauss(-0.1, 0.25) * freedom * np.exp(-time / chance.uniform(0.02, 0.08))
        for actions, semitones in zip(events[first:], bend.tolist(), strict=False):
            actions.append((synth.set_tuning, channel, semitones))
        for step, action in (
            (first, (synth.noteon, channel, round(pitch), loudness + chance.randint(-18, 18))),
            (last, (synth.noteoff, channel, round(pitch))),
        ):
            if step < len(events):
                events[step].append(action)
    blocks = []
    for actions in events:
        for call, *arguments in actions:
            call(*arguments)
        blocks.append(np.frombuffer(synth.generate_simple(block), np.float32))
    synth.sounds_off()
    synth.generate_simple(synth.samplerate // 4)  # the voices die, so no crop hears the last
    audio = torch.from_numpy(np.concatenate(blocks)).view(-1, 2).mean(1)
    knots = torch.tensor(
        [chance.gauss(0, 0.2 * min(freedom, 1)) for _ in range(int(3 * seconds) + 2)]
    )
    swell = torch.nn.functional.interpolate(knots[None, None].exp(), len(audio), mode="linear")
    audio = audio * swell[0, 0]
    return audio * (0.05 / audio.std().clamp(min=1e-9))
