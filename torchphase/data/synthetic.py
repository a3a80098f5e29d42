"""Generated four-voice chorales, with vibrato, mistuning, breath noise and shared partials."""

import itertools
import random
from typing import NamedTuple

import torch
from torch import Tensor

from torchphase.data.corpus import Corpus, Piece
from torchphase.dsp import midi_to_hz
from torchphase.errors import check_number
from torchphase.score import Notes


class _Voice(NamedTuple):
    low: int
    high: int
    rolloff: float
    even: float
    vibrato_cents: float


VOICES = {
    "soprano": _Voice(62, 77, 1.0, 1.0, 22),
    "alto": _Voice(55, 70, 1.1, 0.25, 4),
    "tenor": _Voice(50, 65, 0.9, 0.9, 10),
    "bass": _Voice(43, 57, 0.8, 1.0, 5),
}
SCALE = (0, 2, 4, 5, 7, 9, 11)
PHRASES = ((0, 3, 4, 0), (5, 1, 4, 0), (0, 4, 5, 2), (3, 0, 1, 4), (0, 5, 3, 4))
"""Chord roots as degrees of the scale. The first two are full cadences."""

BEAT = 0.62
LEAD_IN = 0.15
ATTACK = 0.04
RELEASE = 0.06
PARTIALS = 20
NOISE = 0.01


class Synthetic(Corpus):
    """Chorales that need no files. The same four instruments play in all of them.

    Args:
        pieces: How many.
        chords: Chords in each, about 0.6 s apiece.
        sample_rate: In Hz.
        seed: Chooses the music and its performance.

    Examples:
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> piece.notes.parts, len(piece.notes), piece.stems.shape
        (('soprano', 'alto', 'tenor', 'bass'), 12, torch.Size([4, 1, 22607]))
    """

    def __init__(
        self, pieces: int = 4, chords: int = 12, sample_rate: int = 22050, seed: int = 0
    ) -> None:
        check_number("pieces", pieces, 1, whole=True)
        check_number("chords", chords, 1, whole=True)
        check_number("sample_rate", sample_rate, 8000, 192000, whole=True)
        check_number("seed", seed, 0, whole=True)
        self.chords = chords
        self.sample_rate = sample_rate
        self.seed = seed
        self.names = [f"chorale-{number + 1:02}" for number in range(pieces)]

    def parts(self) -> list[str]:
        return list(VOICES)

    def __getitem__(self, index: int) -> Piece:
        name = self.names[index]
        rate = self.sample_rate
        chance = random.Random(f"{self.seed} {name}")
        chords = _compose(self.chords, chance)
        beats = [2.0 if number == len(chords) - 1 else 1.0 for number in range(len(chords))]
        lengths = (BEAT * beat * chance.uniform(0.85, 1.2) for beat in beats)
        played = list(itertools.accumulate(lengths, initial=LEAD_IN))
        written = [0.5 * beat for beat in itertools.accumulate(beats, initial=0)]
        stems = torch.zeros(len(VOICES), 1, round((played[-1] + 0.3) * rate))
        rows = []
        score = []
        for number, chord in enumerate(chords):
            for stem, part, pitch in zip(stems, VOICES, chord, strict=True):
                onset, offset = played[number] + chance.uniform(0, 0.03), played[number + 1] - 0.02
                tone = _play(part, pitch, offset - onset, rate, chance)
                start = round(onset * rate)
                stem[0, start : start + len(tone)] += tone
                rows.append((onset, offset, pitch, part))
                score.append((written[number], written[number + 1], pitch, part))
        notes, written_notes = (Notes.from_rows(r, parts=self.parts()) for r in (rows, score))
        return Piece(name, stems.sum(0), rate, notes, stems, written_notes)


def _compose(count: int, chance: random.Random) -> list[tuple[int, ...]]:
    """Root-position triads that end in a cadence, each voiced to move the least."""
    key = chance.choice((0, 2, 5, 7))
    phrases = [*chance.choices(PHRASES, k=count // 4), chance.choice(PHRASES[:2])]
    chords = [tuple((voice.low + voice.high) // 2 for voice in VOICES.values())]
    for root in list(itertools.chain(*phrases))[-count:]:
        triad = [(key + SCALE[(root + step) % 7]) % 12 for step in (0, 2, 4)]
        options = [
            [p for p in range(v.low, v.high + 1) if p % 12 in triad] for v in VOICES.values()
        ]
        voicings = [
            chord
            for chord in itertools.product(*options)
            if chord[-1] % 12 == triad[0]
            and len({pitch % 12 for pitch in chord}) == 3
            and all(upper > lower for upper, lower in itertools.pairwise(chord))
        ]
        motion = [sum(abs(a - b) for a, b in zip(v, chords[-1], strict=True)) for v in voicings]
        chords.append(voicings[motion.index(min(motion))])
    return chords[1:]


def _play(part: str, pitch: int, seconds: float, rate: int, chance: random.Random) -> Tensor:
    voice = VOICES[part]
    timbre = random.Random(part)
    number = torch.arange(1, PARTIALS + 1, dtype=torch.float64)
    colour = torch.tensor([timbre.uniform(0.6, 1.4) for _ in number])
    offset = torch.tensor([timbre.uniform(-torch.pi, torch.pi) for _ in number])
    amplitude = colour * number**-voice.rolloff * torch.where(number % 2 == 0, voice.even, 1.0)
    amplitude = amplitude / amplitude.norm() * (number * 440 * 2 ** ((pitch - 68) / 12) < rate / 2)

    time = torch.arange(round((seconds + RELEASE) * rate), dtype=torch.float64) / rate
    wobble = torch.sin(2 * torch.pi * (chance.uniform(4.8, 6.2) * time + chance.random()))
    cents = chance.uniform(-12, 12) + voice.vibrato_cents * wobble * (time / 0.25).clamp(max=1)
    phase = 2 * torch.pi * (midi_to_hz(pitch + cents / 100).cumsum(0) / rate + chance.random())
    edges = (time / ATTACK).clamp(max=1) * ((seconds + RELEASE - time) / RELEASE).clamp(max=1)
    swell = 1 + 0.25 * torch.sin(torch.pi * time / seconds)
    generator = torch.Generator().manual_seed(chance.getrandbits(32))
    breath = NOISE * torch.randn(len(time), dtype=torch.float64, generator=generator)
    tone = torch.cos(phase[:, None] * number + offset) @ amplitude + breath
    return (
        0.09 * chance.uniform(0.85, 1.15) * torch.sin(edges * torch.pi / 2) ** 2 * swell * tone
    ).float()
