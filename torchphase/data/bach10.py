"""Bach10 (Duan and Pardo, 2011) in its original layout."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.io

from torchphase.data.corpus import Piece
from torchphase.data.known_layouts import looks_like
from torchphase.data.multitrack import Multitrack
from torchphase.errors import InputError
from torchphase.io import load_notes
from torchphase.io.audio import AudioFile
from torchphase.score import Notes

PARTS = ("violin", "clarinet", "saxphone", "bassoon")  # the data set's own spelling
FIRST_FRAME = 0.023
FRAME_PERIOD = 0.01


class Bach10(Multitrack):
    """Four-part chorales with their stems, and annotated notes rounded to semitones.

    Args:
        root: The folder that holds ``01-AchGottundHerr`` and the others.
        pieces: Their numbers; all that are there by default.

    Examples:
        >>> from torchphase.data import Bach10
        >>> piece = Bach10("bach10", pieces=[1])[0]  # doctest: +SKIP
        >>> piece.name, piece.sample_rate, piece.stems.shape  # doctest: +SKIP
        ('01-AchGottundHerr', 44100, torch.Size([4, 1, 1112495]))
    """

    def __init__(self, root: str | Path, pieces: Sequence[int] | None = None) -> None:
        self.root = Path(root)
        found = {
            int(folder.name[:2]): folder.name
            for folder in sorted(self.root.glob("[0-9][0-9]-*"))
            if folder.is_dir()
        }
        if not found:
            advice = looks_like(self.root, "bach10")
            raise InputError(f"{root}: holds no Bach10 pieces, such as 01-AchGottundHerr{advice}")
        asked = found if pieces is None else pieces
        chosen = list(asked) if isinstance(asked, Iterable) else [asked]
        if not chosen or any(number not in list(found) for number in chosen):
            raise InputError(f"{root}: has the pieces {list(found)}, but {pieces} were asked for")
        self.names = [found[number] for number in dict.fromkeys(chosen)]

    def parts(self) -> list[str]:
        return list(PARTS)

    def files(self) -> list[Path]:
        ends = [*(f"-{part}.wav" for part in PARTS), "-GTNotes.mat"]
        return [self._path(index, end) for index in range(len(self)) for end in ends]

    def tracks(self, index: int) -> list[Path]:
        return [self._path(index, f"-{part}.wav") for part in PARTS]

    def notes(self, index: int) -> tuple[Path, Notes]:
        path = self._path(index, "-GTNotes.mat")
        return path, _annotated_notes(path)

    def __getitem__(self, index: int) -> Piece:
        if len({AudioFile(path).length for path in self.tracks(index)}) > 1:
            raise InputError(f"{self.root / self.names[index]}: the stems differ in length")
        return replace(super().__getitem__(index), score=_score(self._path(index, ".mid")))

    def _path(self, index: int, end: str) -> Path:
        return self.root / self.names[index] / f"{self.names[index]}{end}"


def _annotated_notes(path: Path) -> Notes:
    rows = []
    try:
        voices = scipy.io.loadmat(str(path))["GTNotes"].ravel()
        for part, voice in zip(PARTS, voices, strict=True):
            for frames, pitches in voice.ravel():
                onset, offset = FIRST_FRAME + FRAME_PERIOD * (frames[[0, -1]] - 1)
                rows.append((onset, offset, round(np.median(pitches)), part))
        return Notes.from_rows(rows, parts=PARTS)
    except Exception as error:  # scipy raises many types on bad bytes
        raise InputError(f"{path}: cannot be read as Bach10's notes ({error})") from error


def _score(path: Path) -> Notes | None:
    if not path.exists():
        return None
    score = load_notes(path)
    if len(score.parts) != len(PARTS):
        return None
    names = dict(zip(score.parts, PARTS, strict=True))
    return Notes.from_rows([(*row[:3], names[row[3]]) for row in score], parts=PARTS)
