"""What every data set gives: recordings with their notes, and their true stems if known."""

import random
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from torch import Tensor

from torchphase.score import Notes


@dataclass
class Piece:
    """One recording.

    Attributes:
        name: Unique within its data set.
        audio: ``[channels, samples]``.
        sample_rate: In Hz.
        notes: Timed to the audio.
        stems: ``[parts, channels, samples]`` in the order of ``notes.parts``, if known. The
            audio may hold more than their sum.
        score: The notes as written, not timed to the audio, if known.
        true_notes: What is played, where augmentation has put errors into ``notes``.

    Examples:
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> second = piece.excerpt(0, 8000)
        >>> second.audio.shape, second.stems.shape, len(second.notes)
        (torch.Size([1, 8000]), torch.Size([4, 1, 8000]), 8)
    """

    name: str
    audio: Tensor
    sample_rate: int
    notes: Notes
    stems: Tensor | None = None
    score: Notes | None = None
    true_notes: Notes | None = None

    def excerpt(self, start: int, end: int) -> "Piece":
        """From one sample up to another, without the score."""
        span = start / self.sample_rate, end / self.sample_rate
        return replace(
            self,
            audio=self.audio[:, start:end],
            notes=self.notes.excerpt(*span),
            stems=None if self.stems is None else self.stems[..., start:end],
            score=None,
            true_notes=None if self.true_notes is None else self.true_notes.excerpt(*span),
        )

    def fingerprint(self) -> str:
        """Tells pieces of one name apart, by their notes to 10 ms and to the semitone."""
        rows = sorted((round(100 * onset), round(pitch)) for onset, _, pitch, _ in self.notes)
        return f"{zlib.crc32(repr(rows).encode()):08x}"


def random_span(length: int, samples: float, chance: random.Random) -> tuple[int, int]:
    """The ends of so many samples out of ``length``, or of all if there are fewer."""
    start = chance.randint(0, max(0, length - round(samples)))
    return start, min(length, start + round(samples))


class Corpus(ABC):
    """A data set. Each `Piece` is loaded when it is asked for.

    Attributes:
        names: Of the pieces. A subclass gives them, ``__getitem__`` and `parts`.
        model_labelled: The names of those whose notes come from a transcriber.

    Examples:
        >>> import torch
        >>> from torchphase import Notes
        >>> from torchphase.data import Corpus, Piece
        >>> class Sines(Corpus):
        ...     names = ["A3", "A4"]
        ...     def parts(self):
        ...         return ["sine"]
        ...     def __getitem__(self, index):
        ...         audio = torch.cos(2 * torch.pi * 220 * 2**index * torch.arange(8000) / 8000)
        ...         notes = Notes.from_rows([(0, 1, 57 + 12 * index, "sine")])
        ...         return Piece(self.names[index], audio[None], 8000, notes, audio[None, None])
        >>> [piece.name for piece in Sines()]
        ['A3', 'A4']
    """

    names: list[str]
    model_labelled: frozenset[str] = frozenset()

    @abstractmethod
    def __getitem__(self, index: int) -> Piece: ...

    @abstractmethod
    def parts(self) -> list[str]:
        """The names of all parts of all pieces."""

    def crop(self, index: int, seconds: float, chance: random.Random) -> Piece:
        """A random excerpt of a piece, for training. Override it to read no more than that."""
        piece = self[index]
        return piece.excerpt(
            *random_span(piece.audio.shape[1], seconds * piece.sample_rate, chance)
        )

    def weights(self) -> list[float]:
        """How often each piece is cropped, in proportion."""
        return [1.0] * len(self)

    def files(self) -> list[Path]:
        """The files that the pieces are read from: training resumes only if none has changed."""
        return []

    def splits(self) -> dict[str, "Corpus"]:
        """Its official ``train``, ``validation`` and ``test`` sets, unless pieces were chosen."""
        return {}

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Piece]:
        return (self[index] for index in range(len(self)))
