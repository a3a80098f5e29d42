"""Folders of stems with their notes."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from torchphase.data.mixtures import without_mixtures
from torchphase.data.multitrack import Multitrack
from torchphase.errors import InputError
from torchphase.io import load_notes
from torchphase.io.paths import MANIFEST, file_names, is_audio
from torchphase.score import Notes

NOTES = "notes.csv"
MIXTURES = ("mix", "mixture")
"""Files of these names are taken to be the sum of the others, and are ignored."""

log = logging.getLogger(__name__)


class Stems(Multitrack):
    """Each folder under ``root`` with a ``notes.csv`` is a piece, whose audio files are stems.

    A stem is named after its part, as ``violin.flac``. One without notes is in the mixture, and is
    not scored, unless it is itself a mixture of the others.
    Results of ``separate`` that lie under ``root`` are ignored.

    Args:
        root: A piece's folder, or one that holds pieces at any depth.
        pieces: The folders to take, as paths from ``root``; all by default.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.data import Stems, Synthetic
        >>> from torchphase.io import save_audio, save_notes
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> with TemporaryDirectory() as root:
        ...     save_notes(f"{root}/notes.csv", piece.notes)
        ...     for part, stem in zip(piece.notes.parts, piece.stems):
        ...         save_audio(f"{root}/{part}.wav", stem, 8000)
        ...     Stems(root)[0].stems.shape
        torch.Size([4, 1, 22607])
    """

    def __init__(self, root: str | Path, pieces: Sequence[str] | None = None) -> None:
        self.root = Path(root)
        if not self.root.is_dir():
            raise InputError(f"{root}: no such folder")
        tables = dict(_folders_with_audio(self.root))
        found = sorted(folder for folder, table in tables.items() if table)
        if not found:
            raise InputError(f"{root}: holds no folder of stems with a {NOTES}")
        asked = (
            ["."] if pieces is None else pieces if isinstance(pieces, list | tuple) else [pieces]
        )
        under = {str(name): [f for f in found if f.is_relative_to(str(name))] for name in asked}
        if missing := [name for name in under if not under[name]] or not under:
            raise InputError(f"{root}: has no piece {missing if under else 'in an empty list'}")
        chosen = sorted({folder for folders in under.values() for folder in folders})
        for folder in sorted(tables.keys() - found):
            wanted = any(folder.is_relative_to(str(name)) for name in asked)
            if wanted and not set(folder.parents) & (set(found) - {Path()}):
                log.warning("%s: has audio but no %s, so it is left out", self.root / folder, NOTES)
        self._tables = [self.root / folder / tables[folder] for folder in chosen]
        self._unscored: dict[int, list[Path]] = {}
        self._folders = [self.root / folder for folder in chosen]
        self.names = [f.as_posix() if f.parts else self.root.resolve().name for f in chosen]

    def parts(self) -> list[str]:
        return sorted({part for index in range(len(self)) for part in self.notes(index)[1].parts})

    def files(self) -> list[Path]:
        return [path for i, table in enumerate(self._tables) for path in (*self.tracks(i), table)]

    def notes(self, index: int) -> tuple[Path, Notes]:
        return (path := self._tables[index]), load_notes(path)

    def tracks(self, index: int) -> list[Path]:
        folder, parts = self._folders[index], self.notes(index)[1].parts
        files: dict[str, Path] = {}
        for path in sorted(filter(is_audio, folder.iterdir())):
            if files.setdefault(path.stem, path) != path:
                raise InputError(f"{folder}: has both {files[path.stem].name} and {path.name}")
        tracks = []
        for part, name in zip(parts, file_names(parts), strict=True):
            alike = [s for s in files if s.casefold() in (part.casefold(), name.casefold())]
            if not alike:
                raise InputError(
                    f"{folder}: {NOTES} has the part {part!r}, but no stem is named so"
                )
            tracks.append(files.pop(part if part in files else alike[0]))
        if not tracks:
            raise InputError(f"{folder / NOTES}: holds no notes")
        if index not in self._unscored:
            others = [path for name, path in files.items() if name.casefold() not in MIXTURES]
            self._unscored[index] = without_mixtures(others, tracks)
        return tracks + self._unscored[index]


def _folders_with_audio(root: Path) -> Iterator[tuple[Path, str]]:
    """Each from ``root``, with the name of its table, if any. Links are followed once."""
    visited = set()
    for parent, folders, names in os.walk(root, followlinks=True):
        here = Path(parent)
        folders[:] = sorted(name for name in folders if name[0] != ".")
        if here.resolve() in visited or (here != root and (here / MANIFEST).exists()):
            if here.resolve() in visited:
                log.warning("%s: links to a folder that is read already, so it is left out", here)
            folders.clear()
            continue
        visited.add(here.resolve())
        for name in (name for name in names if not (here / name).exists()):
            log.warning("%s: is a link to nothing", here / name)
        tables = (NOTES, f"{here.resolve().name}.csv".casefold())
        table = next(
            (n for t in tables for n in sorted(names, reverse=True) if n.casefold() == t), ""
        )
        if table or any(is_audio(here / name) for name in names):
            yield here.relative_to(root), table
