"""Random changes to training crops, so that what is learned holds on other music."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path

import torch
from torch import Tensor
from torchaudio.functional import resample

from torchphase.data import effects
from torchphase.data.corpus import Piece
from torchphase.errors import InputError, check_number
from torchphase.io import load_audio
from torchphase.io.paths import recordings_under
from torchphase.score import Notes

RATIO_STEPS = 96
"""Speeds are multiples of one over this, which keeps the resampler's kernel small."""

Draw = Callable[[float], Piece]
"""Gives a random crop of so many seconds."""

_AMOUNTS = {"gain": 40, "colour": 20, "semitones": 24, "timing": 1, "tuning": 100}


@dataclass(frozen=True, kw_only=True)
class Augmentation:
    """Each setting is the chance of a change, unless it has a unit. By default all are off.

    A recording without stems counts as one stem, so it is not remixed or rebalanced.

    Attributes:
        remix: Drop a part, or add one from another crop.
        gain: The standard deviation of each stem's level, in dB.
        quiet: Turn one stem down by 8 to 22 dB.
        transpose: Play faster or slower, by up to ``semitones``.
        semitones: The range of that, either way.
        wander: Let a stem's pitch stray by 5 to 25 cents.
        double: Give a stem two to four players, each with their own pitch and timing.
        stereo: Seat mono stems from left to right.
        room: Put the stems in a room.
        rooms: A folder of impulse responses, or a list of them, for half of those rooms. The others
            are simulated.
        noise: Add hiss, rumble or drum-like bursts, 3 to 35 dB down.
        colour: The standard deviation of each stem's equalisation, in dB.
        hum: Add mains hum of 50 or 60 Hz, 25 to 50 dB down.
        mp3: Pass the mixture through MP3 at 16 to 64 kbit/s a channel.
        timing: The largest standard deviation of the errors in onsets, in seconds. Offsets get
            twice that.
        tuning: The largest standard deviation of the errors in pitch, in cents.
        short_notes: Write a part's notes as up to half as long as they sound.
        wrong_notes: Leave out a note, or move it by a semitone.
        unwritten: Leave out the notes of one part or more, which stay in the mixture.

    Examples:
        >>> import random
        >>> from torchphase.data import Augmentation, Synthetic
        >>> corpus, chance = Synthetic(1, chords=3, sample_rate=8000), random.Random(0)
        >>> def draw(seconds):
        ...     return corpus.crop(0, seconds, chance)
        >>> Augmentation(stereo=1.0)(draw, 1.0, 16000, chance).stems.shape
        torch.Size([4, 2, 16000])
    """

    remix: float = 0.0
    gain: float = 0.0
    quiet: float = 0.0
    transpose: float = 0.0
    semitones: float = 4.0
    wander: float = 0.0
    double: float = 0.0
    stereo: float = 0.0
    room: float = 0.0
    rooms: str | Path | list[str] | None = None
    noise: float = 0.0
    colour: float = 0.0
    hum: float = 0.0
    mp3: float = 0.0
    timing: float = 0.0
    tuning: float = 0.0
    short_notes: float = 0.0
    wrong_notes: float = 0.0
    unwritten: float = 0.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.name != "rooms"):
            check_number(name, getattr(self, name), 0, _AMOUNTS.get(name, 1))
        if self.rooms is not None and not self.responses():
            raise InputError(f"{self.rooms}: holds no impulse responses")

    def responses(self) -> list[Path]:
        """The files of ``rooms``."""
        listed = self.rooms if isinstance(self.rooms, list) else [self.rooms] if self.rooms else []
        paths = [Path(path).expanduser() for path in listed]
        return [f for path in paths for f in ([path] if path.is_file() else recordings_under(path))]

    def __call__(
        self, draw: Draw, seconds: float, rate: int | None, chance: random.Random
    ) -> Piece:
        """A changed crop of about ``seconds``, at ``rate`` Hz or else at its own."""
        piece = self._transposed(draw, seconds, rate, chance)
        if piece.stems is not None and len(piece.notes) and chance.random() < self.remix:
            other = self._transposed(draw, seconds, piece.sample_rate, chance)
            piece = _remixed(piece, other, chance)
        stems = piece.audio[None] if piece.stems is None else piece.stems
        rest = piece.audio - stems.sum(0)
        unscored = not len(stems) or rest.norm() > 1e-4 * piece.audio.norm()
        tracks = [*stems, *[rest] * bool(unscored)]
        played = torch.stack([self._played(track, piece.sample_rate, chance) for track in tracks])
        if len(stems) and len(played) > 1 and chance.random() < self.quiet:
            played[chance.randrange(len(stems))] *= 10 ** (chance.uniform(-22, -8) / 20)
        if self.colour:
            played = effects.coloured(played, piece.sample_rate, self.colour, chance)
        played = self._placed(played, piece.sample_rate, chance)
        audio = played.sum(0)
        if chance.random() < self.noise:
            level = audio.square().mean().sqrt() * 10 ** (chance.uniform(-35, -3) / 20)
            audio = audio + level * effects.unpitched(audio.shape, piece.sample_rate, chance)
        if self.hum and chance.random() < self.hum:
            level = audio.square().mean().sqrt() * 10 ** (chance.uniform(-50, -25) / 20)
            audio = audio + level * effects.hum(audio.shape[-1], piece.sample_rate, chance)
        if self.mp3 and chance.random() < self.mp3:
            audio = effects.through_mp3(audio, piece.sample_rate, chance.choice((16, 24, 32, 64)))
        true = None if piece.stems is None else played[: len(stems)]
        notes = self._misread(piece.notes, chance)
        return replace(piece, audio=audio, stems=true, notes=notes, true_notes=piece.notes)

    def _transposed(
        self, draw: Draw, seconds: float, rate: int | None, chance: random.Random
    ) -> Piece:
        shift = chance.uniform(-self.semitones, self.semitones) * (chance.random() < self.transpose)
        piece = draw(seconds * 2 ** (shift / 12))
        own = piece.sample_rate
        rate = rate or piece.sample_rate
        old, new = (
            (round(RATIO_STEPS * 2 ** (shift / 12) * own / rate), RATIO_STEPS)
            if shift
            else (own, rate)
        )
        speed = old / new * rate / own
        notes = piece.notes
        pitch = (notes.pitch + 12 * math.log2(speed)).clamp(0, 127)
        notes = replace(notes, onset=notes.onset / speed, offset=notes.offset / speed, pitch=pitch)
        tracks = [piece.audio[None], *([] if piece.stems is None else [piece.stems])]
        audio, stems = resample(torch.cat(tracks), old, new).tensor_split([1])
        return Piece(piece.name, audio[0], rate, notes, None if piece.stems is None else stems)

    def _played(self, stem: Tensor, rate: int, chance: random.Random) -> Tensor:
        if chance.random() < self.double:
            players = [
                (chance.uniform(6, 20), chance.gauss(0, 0.015)) for _ in range(chance.randint(2, 4))
            ]
            copies = torch.stack([effects.wandering(stem, rate, *one, chance) for one in players])
            stem = copies.sum(0) / len(copies) ** 0.5
        elif chance.random() < self.wander:
            stem = effects.wandering(stem, rate, chance.uniform(5, 25), 0, chance)
        return stem * 10 ** (chance.gauss(0, self.gain) / 20)

    def _placed(self, stems: Tensor, rate: int, chance: random.Random) -> Tensor:
        pans = torch.ones(stems.shape[:2])
        if stems.shape[1] == 1 and chance.random() < self.stereo:
            angle = torch.tensor([chance.uniform(0.15, math.pi / 2 - 0.15) for _ in stems])
            pans = torch.stack([angle.cos(), angle.sin()], 1) * 2**0.5
        if chance.random() >= self.room:
            return stems * pans[..., None]
        if (files := self.responses()) and chance.random() < 0.5:
            response, own = load_audio(chance.choice(files))
            first = chance.randrange(len(response))
            channels = (first + torch.arange(pans.shape[1])) % len(response)
            # Stretched by up to a fifth, one response stands for rooms of other sizes.
            response = resample(
                response[channels],
                round(RATIO_STEPS * own / rate * chance.uniform(0.8, 1.2)),
                RATIO_STEPS,
            )
            responses = effects.seated(response / response.norm().clamp(min=1e-9), pans, rate)
        else:
            responses = effects.simulated_room(len(pans), pans.shape[1], rate, chance)
            responses[..., 0] = pans
        return effects.convolved(stems, responses)

    def _misread(self, notes: Notes, chance: random.Random) -> Notes:
        deviation = self.timing * chance.random()
        rows = []
        kept = []
        cents = self.tuning * chance.random()
        playing = sorted({row[3] for row in notes})
        if len(playing) > 1 and chance.random() < self.unwritten:
            playing = chance.sample(playing, chance.choice((1, 1, len(playing) - 1)))
        shortest = {part: 0.5 if chance.random() < self.short_notes else 1 for part in playing}
        for index, (onset, offset, pitch, part) in enumerate(notes):
            if part not in playing:
                continue
            offset -= (offset - onset) * (1 - chance.uniform(shortest[part], 1))
            pitch += chance.gauss(0, cents / 100)
            onset = onset + chance.gauss(0, deviation)
            offset = offset + chance.gauss(0, 2 * deviation)
            slip = chance.choice((-1, 1, None)) if chance.random() < self.wrong_notes else 0
            if slip is not None:
                rows.append(
                    (onset, max(offset, onset + 1e-2), min(max(pitch + slip, 0), 127), part)
                )
                kept.append(index)
        optional = {name: values[kept] for name, values in notes.optional().items()}
        return Notes.from_rows(rows, parts=notes.parts, **optional)


def _remixed(piece: Piece, other: Piece, chance: random.Random) -> Piece:
    """One part fewer, or one of ``other`` more, or both."""
    assert piece.stems is not None
    stems = dict(zip(piece.notes.parts, piece.stems, strict=True))
    notes = piece.notes
    rest = piece.audio - piece.stems.sum(0)
    length = piece.audio.shape[1]
    adding = (
        other.stems is not None and len(other.notes) and (len(stems) < 3 or chance.random() < 0.5)
    )
    if len(stems) > 2 and (not adding or len(stems) > 3):
        del stems[dropped := chance.choice(list(stems))]
        notes = notes[notes.part != notes.parts.index(dropped)]
    if adding and other.stems is not None:
        part = chance.choice(other.notes.part.unique().tolist())
        name = "+" * max(map(len, piece.notes.parts)) + other.notes.parts[part]  # a new name
        guest = other.stems[part].mean(0)
        guest = torch.nn.functional.pad(guest, (0, length - len(guest))).expand_as(rest)
        stems[name] = guest * (
            piece.audio.norm() / len(piece.stems) ** 0.5 / guest.norm().clamp(min=1e-9)
        )
        own = other.notes[other.notes.part == part].excerpt(0, length / piece.sample_rate)
        notes = Notes.concatenated([notes, replace(own, part=0 * own.part, parts=(name,))])
    stacked = torch.stack(list(stems.values()))
    return replace(
        piece,
        audio=stacked.sum(0) + rest,
        stems=stacked,
        notes=Notes.from_rows(notes, parts=list(stems)),
    )
