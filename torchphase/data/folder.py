"""A folder of recordings, each with its notes beside it."""

from pathlib import Path

from torchphase.data.corpus import Corpus, Piece
from torchphase.errors import InputError, blaming
from torchphase.io import load_audio, load_notes
from torchphase.io.paths import notes_beside, recordings_under


class Folder(Corpus):
    """Every recording under ``root``, with a ``.csv`` or ``.mid`` of the same name, as timed.

    Results of earlier runs that lie under ``root`` are passed over.
    """

    def __init__(self, root: str | Path) -> None:
        self.root = Path(root)
        if not self.root.is_dir():
            raise InputError(f"{root}: no such folder")
        self._files = []
        for recording in recordings_under(self.root, output=self.root):
            if (notes := notes_beside(recording)) is None:
                raise InputError(f"{recording}: has no .csv or .mid of the same name beside it")
            self._files.append((recording, notes))
        if not self._files:
            raise InputError(f"{root}: holds no recordings")
        self.names = [str(recording.relative_to(self.root)) for recording, _ in self._files]

    def parts(self) -> list[str]:
        return sorted({part for _, path in self._files for part in load_notes(path).parts})

    def files(self) -> list[Path]:
        return [path for pair in self._files for path in pair]

    def __getitem__(self, index: int) -> Piece:
        recording, path = self._files[index]
        (audio, sample_rate), notes = load_audio(recording), load_notes(path)
        with blaming(path):
            notes.check_within(audio.shape[-1] / sample_rate)
        return Piece(self.names[index], audio, sample_rate, notes)
