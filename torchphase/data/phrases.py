"""Short solo recordings that share one table of notes."""

import math
import random
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path

import torch
from torch.nn.functional import pad

from torchphase.data.bank import table_rows
from torchphase.data.corpus import Piece
from torchphase.data.multitrack import Multitrack
from torchphase.data.played import LEVEL
from torchphase.dsp.waveform import resampled
from torchphase.errors import InputError, blaming, check_number
from torchphase.score import Notes

TABLE = "phrases.csv"

INTERVALS = (-7, -5, -5, -3, 0, 0, 0, 2, 4)
"""Semitones by which voices are moved, so that their partials meet as in a chord."""


class Phrases(Multitrack):
    """The files that a bank's ``phrases.csv`` lists, but those whose names match ``held_out``.

    A crop is of up to ``voices`` of them at once, with a stem for each.
    """

    def __init__(self, root: str | Path, held_out: Sequence[str] = (), voices: int = 1) -> None:
        check_number("voices", voices, 1, 16, whole=True)
        self.voices = voices
        self.root = Path(root)
        rows = defaultdict(list)
        with blaming(self.root / TABLE):
            columns = ("file", "onset", "offset", "pitch", "cents", "instrument")
            for row in table_rows(self.root / TABLE, columns):
                try:
                    onset, offset, pitch, cents = (float(row[key]) for key in columns[1:5])
                    rows[row["file"]].append(
                        (onset, offset, pitch + cents / 100, row["instrument"])
                    )
                except (KeyError, ValueError) as error:
                    raise InputError(f"a note of {row.get('file')} is not complete") from error
            self._notes = {name: Notes.from_rows(own) for name, own in rows.items()}
        self.names = [n for n in rows if not any(fnmatch(Path(n).stem, p) for p in held_out)]

    def crop(self, index: int, seconds: float, chance: random.Random) -> Piece:
        if self.voices == 1:
            return super().crop(index, seconds, chance)
        first = super().crop(index, seconds, chance)
        stems = []
        notes = []
        for voice in range(chance.randint(2, self.voices)):
            speed = 2 ** (chance.choice(INTERVALS) / 12 + chance.gauss(0, 0.005))
            rate = round(first.sample_rate / speed / 200) * 200  # which keeps the kernel small
            speed = first.sample_rate / rate
            piece = super().crop(chance.randrange(len(self)), seconds * speed, chance)
            sound = resampled(piece.audio.mean(0, keepdim=True), piece.sample_rate, rate)
            sound = pad(sound, (0, round(seconds * first.sample_rate) - sound.shape[1]))
            stems.append(sound / sound.std().clamp(min=1e-4) * LEVEL)
            own = piece.notes
            name = f"voice_{voice + 1}"
            notes += [
                (on / speed, off / speed, p + 12 * math.log2(speed), name) for on, off, p, _ in own
            ]
        tracks = torch.stack(stems)
        parts = [f"voice_{n + 1}" for n in range(len(stems))]
        return Piece(
            first.name,
            tracks.sum(0),
            first.sample_rate,
            Notes.from_rows(notes, parts=parts),
            tracks,
        )

    def parts(self) -> list[str]:
        return sorted({part for name in self.names for part in self._notes[name].parts})

    def files(self) -> list[Path]:
        return [self.root / name for name in (TABLE, *self.names)]

    def tracks(self, index: int) -> list[Path]:
        return [self.root / self.names[index]]

    def notes(self, index: int) -> tuple[Path, Notes]:
        return self.root / TABLE, self._notes[self.names[index]]
