"""Data sets whose pieces are sums of audio files, of which only a crop need be read."""

import random
from abc import abstractmethod
from functools import lru_cache
from pathlib import Path

import torch

from torchphase.data.corpus import Corpus, Piece, random_span
from torchphase.errors import InputError, blaming
from torchphase.io import load_notes
from torchphase.io.audio import AudioFile
from torchphase.score import Notes


class Multitrack(Corpus):
    """Tracks start together. A shorter one ends in silence, and a mono one is in all channels.

    A subclass gives ``names``, `tracks` and `notes`.

    Attributes:
        has_stems: Whether the tracks are stems. If not, a piece is one recording.

    Examples:
        >>> from torchphase.data import Multitrack, Stems
        >>> issubclass(Stems, Multitrack)
        True
    """

    has_stems = True

    @abstractmethod
    def tracks(self, index: int) -> list[Path]:
        """A piece's files: one for each part of its notes, in their order, and then any others."""

    @abstractmethod
    def notes(self, index: int) -> tuple[Path, Notes]:
        """A piece's notes, after the file that they are from."""

    def stem_sizes(self, index: int) -> list[int]:
        """How many of the `tracks`, in their order, add up to each stem. By default one each."""
        return [1] * len(self.tracks(index))

    def parts(self) -> list[str]:
        return sorted({part for index in range(len(self)) for part in self.notes(index)[1].parts})

    def __getitem__(self, index: int) -> Piece:
        return self._read(index, None, random.Random())

    def crop(self, index: int, seconds: float, chance: random.Random) -> Piece:
        return self._read(index, seconds, chance)

    def _read(self, index: int, seconds: float | None, chance: random.Random) -> Piece:
        files = list(map(AudioFile, self.tracks(index)))
        path, notes = self.notes(index)
        rate = files[0].sample_rate
        length = max(file.length for file in files)
        if len({f.sample_rate for f in files}) > 1 or len({f.channels for f in files} - {1}) > 1:
            raise InputError(f"{files[0].path.parent}: the stems differ in sample rate or channels")
        with blaming(path):
            notes.check_within(length / rate)
        start, end = random_span(length, seconds * rate, chance) if seconds else (0, length)
        tracks = torch.stack(torch.broadcast_tensors(*(file.read(start, end) for file in files)))
        stems = None
        if self.has_stems:
            groups = tracks.split(self.stem_sizes(index))[: len(notes.parts)]
            stems = torch.stack([group.sum(0) for group in groups])
        return Piece(
            self.names[index], tracks.sum(0), rate, notes.excerpt(start / rate, end / rate), stems
        )


def notes_in(path: Path) -> Notes:
    """`load_notes`, which every crop needs. A file that has not changed is parsed only once."""
    with blaming(path):
        status = path.stat()
    return _parsed(path, path.absolute(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=256)
def _parsed(path: Path, *identity: object) -> Notes:
    return load_notes(path)
