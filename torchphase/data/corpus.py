"""What every data set gives: recordings with their notes, and their true stems if known."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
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
        stems: ``[parts, channels, samples]`` in the order of ``notes.parts``, if known.
        score: The notes as written, not timed to the audio, if known.
    """

    name: str
    audio: Tensor
    sample_rate: int
    notes: Notes
    stems: Tensor | None = None
    score: Notes | None = None


class Corpus(ABC):
    """A data set. Pieces are loaded when they are asked for."""

    names: list[str]

    @abstractmethod
    def __getitem__(self, index: int) -> Piece: ...

    @abstractmethod
    def parts(self) -> list[str]:
        """The names of all parts of all pieces."""

    def files(self) -> list[Path]:
        """The files that the pieces are read from: training resumes only if none has changed."""
        return []

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Piece]:
        return (self[index] for index in range(len(self)))
