"""A folder of recordings, each with its notes beside it."""

from pathlib import Path

from torchphase.data.known_layouts import looks_like
from torchphase.data.multitrack import Multitrack, notes_in
from torchphase.errors import InputError
from torchphase.io.paths import notes_beside, recordings_under
from torchphase.score import Notes


class Folder(Multitrack):
    """Every recording under ``root``, with a ``.csv`` or ``.mid`` of the same name, as timed.

    Results of earlier runs that lie under ``root`` are ignored.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.data import Folder, Synthetic
        >>> from torchphase.io import save_audio, save_notes
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> with TemporaryDirectory() as root:
        ...     save_audio(f"{root}/monday.wav", piece.audio, 8000)
        ...     save_notes(f"{root}/monday.csv", piece.notes)
        ...     Folder(root).names, Folder(root)[0].stems
        (['monday.wav'], None)
    """

    has_stems = False

    def __init__(self, root: str | Path) -> None:
        self.root = Path(root)
        if not self.root.is_dir():
            raise InputError(f"{root}: no such folder")
        self._files = []
        for recording in recordings_under(self.root):
            if (notes := notes_beside(recording)) is None:
                advice = looks_like(self.root, "folder")
                raise InputError(
                    f"{recording}: has no .csv or .mid of the same name beside it{advice}"
                )
            self._files.append((recording, notes))
        if not self._files:
            raise InputError(f"{root}: holds no recordings")
        self.names = [str(recording.relative_to(self.root)) for recording, _ in self._files]

    def files(self) -> list[Path]:
        return [path for pair in self._files for path in pair]

    def tracks(self, index: int) -> list[Path]:
        return [self._files[index][0]]

    def notes(self, index: int) -> tuple[Path, Notes]:
        return self._files[index][1], notes_in(self._files[index][1])
