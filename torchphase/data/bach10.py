"""Bach10 (Duan and Pardo, 2011) in its original layout."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy.io
import torch

from torchphase.data.corpus import Corpus, Piece
from torchphase.errors import InputError
from torchphase.io import load_audio, load_notes
from torchphase.score import Notes

PARTS = ("violin", "clarinet", "saxphone", "bassoon")  # the data set's own spelling
FIRST_FRAME, FRAME_PERIOD = 0.023, 0.01


class Bach10(Corpus):
    """Four-part chorales with their stems, and annotated notes rounded to semitones.

    Args:
        root: The folder that holds ``01-AchGottundHerr`` and the others.
        pieces: Their numbers; all that are there by default.
    """

    def __init__(self, root: str | Path, pieces: Sequence[int] | None = None) -> None:
        self.root = Path(root)
        found = {
            int(folder.name[:2]): folder.name
            for folder in sorted(self.root.glob("[0-9][0-9]-*"))
            if folder.is_dir()
        }
        if not found:
            raise InputError(f"{root}: holds no Bach10 pieces, such as 01-AchGottundHerr")
        asked = found if pieces is None else pieces
        chosen = list(asked) if isinstance(asked, Iterable) else [asked]
        if not chosen or any(number not in list(found) for number in chosen):
            raise InputError(f"{root}: has the pieces {list(found)}, but {pieces} were asked for")
        self.names = [found[number] for number in dict.fromkeys(chosen)]

    def parts(self) -> list[str]:
        return list(PARTS)

    def files(self) -> list[Path]:
        ends = [*(f"{part}.wav" for part in PARTS), "GTNotes.mat"]
        return [self.root / name / f"{name}-{end}" for name in self.names for end in ends]

    def __getitem__(self, index: int) -> Piece:
        name = self.names[index]
        prefix = self.root / name / name
        stems, rates = zip(*(load_audio(f"{prefix}-{part}.wav") for part in PARTS), strict=True)
        if len({(stem.shape, rate) for stem, rate in zip(stems, rates, strict=True)}) > 1:
            raise InputError(f"{prefix.parent}: the stems differ in length or sample rate")
        stacked, midi = torch.stack(stems), Path(f"{prefix}.mid")
        notes = _annotated_notes(Path(f"{prefix}-GTNotes.mat"))
        return Piece(name, stacked.sum(0), rates[0], notes, stacked, _score(midi))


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
