"""Folders of stems, with their notes or without."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from tqdm import tqdm

from torchphase.data.known_layouts import looks_like, metadata, published_as
from torchphase.data.labelling import default_cache, label
from torchphase.data.mixtures import without_mixtures
from torchphase.data.multitrack import Multitrack, notes_in
from torchphase.errors import InputError, check_choice
from torchphase.io.part_names import distinct
from torchphase.io.paths import MANIFEST, file_names, is_audio, notes_beside
from torchphase.score import Notes

NOTES = "notes.csv"
MIXTURES = ("mix", "mixture")
"""Files of these names are taken to be the sum of the others, and are ignored."""

KEPT_RESULTS = "evaluated"
"""The folder in which ``evaluate`` keeps its stems."""

log = logging.getLogger(__name__)


class Stems(Multitrack):
    """Each folder of audio files under ``root`` is a piece, and those files are its stems.

    With a ``notes.csv``, a stem is named after its part, as ``violin.flac``. Without one, each stem
    is transcribed once, and the piece is in ``model_labelled``. A stem that has no notes, such as
    drums, is in the mixture and is not scored, unless it is itself a mixture of the others.
    Results of torchphase that lie under ``root`` are ignored.

    Args:
        root: A piece's folder, or one that holds pieces at any depth.
        pieces: The folders to take, as paths from ``root``; all by default.
        transcribe: Whether to take folders without notes.
        cache: Where their notes are kept; by default ``~/.cache/torchphase/notes``.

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

    def __init__(
        self,
        root: str | Path,
        pieces: Sequence[str] | None = None,
        *,
        transcribe: bool = True,
        cache: str | Path | None = None,
    ) -> None:
        check_choice("transcribe", transcribe, (True, False))
        self.root = Path(root)
        if not self.root.is_dir():
            raise InputError(f"{root}: no such folder")
        tables = dict(_folders_with_audio(self.root))
        annotated = {folder for folder, table in tables.items() if table}
        bare = [f for f in tables if f not in annotated and not set(f.parents[:-1]) & annotated]
        usable = transcribe and (annotated or not published_as(self.root))
        found = annotated | {f for f in bare if usable and _holds_stems(self.root / f)}
        if not found:
            advice = looks_like(self.root, "stems")
            raise InputError(f"{root}: holds no folder of stems, with or without a {NOTES}{advice}")
        chosen = self._chosen(sorted(found), pieces)
        for folder in self._chosen(sorted(set(bare) - found), pieces, strict=False):
            if not _is_medleydb_extra(self.root / folder):
                log.warning("%s: has audio but no %s, so it is left out", self.root / folder, NOTES)
        self._tables = {folder: self.root / folder / tables[folder] for folder in annotated}
        self._labels: dict[Path, dict[str, tuple[Path, Path]]] = {}
        self._unscored: dict[Path, list[Path]] = {}
        self._label([folder for folder in chosen if folder not in annotated], cache)
        self._folders = [f for f in chosen if f in annotated or f in self._labels]
        if not self._folders:
            raise InputError(f"{root}: no notes are heard in any of its stems")
        self.names = list(map(self._name, self._folders))
        self.model_labelled = frozenset(map(self._name, self._labels))

    def files(self) -> list[Path]:
        tables = [[self._tables[f]] if f in self._tables else [] for f in self._folders]
        return [path for i, table in enumerate(tables) for path in (*self.tracks(i), *table)]

    def notes(self, index: int) -> tuple[Path, Notes]:
        if (folder := self._folders[index]) in self._tables:
            return self._tables[folder], notes_in(self._tables[folder])
        labels = self._labels[folder]
        rows = [(*row[:3], part) for part in labels for row in notes_in(labels[part][1])]
        return self.root / folder, Notes.from_rows(rows, parts=list(labels))

    def tracks(self, index: int) -> list[Path]:
        if (folder := self._folders[index]) in self._labels:
            return [stem for stem, _ in self._labels[folder].values()] + self._unscored[folder]
        files = _audio_files(self.root / folder)
        parts = self.notes(index)[1].parts
        tracks = []
        for part, name in zip(parts, file_names(parts), strict=True):
            alike = [s for s in files if s.casefold() in (part.casefold(), name.casefold())]
            if not alike:
                raise InputError(
                    f"{self.root / folder}: {NOTES} has the part {part!r}, but no stem is named so"
                )
            tracks.append(files.pop(part if part in files else alike[0]))
        if not tracks:
            raise InputError(f"{self._tables[folder]}: holds no notes")
        if folder not in self._unscored:
            self._unscored[folder] = _stems_among(files, tracks)
        return tracks + self._unscored[folder]

    def _name(self, folder: Path) -> str:
        return folder.as_posix() if folder.parts else self.root.resolve().name

    def _chosen(
        self, folders: list[Path], pieces: Sequence[str] | None, strict: bool = True
    ) -> list[Path]:
        if pieces is None:
            return folders
        asked = map(str, pieces if isinstance(pieces, list | tuple) else [pieces])
        under = {name: [f for f in folders if f.is_relative_to(name)] for name in asked}
        if strict and (missing := [name for name in under if not under[name]] or not under):
            raise InputError(
                f"{self.root}: has no piece {missing if under else 'in an empty list'}"
            )
        return sorted({folder for some in under.values() for folder in some})

    def _label(self, folders: list[Path], cache: str | Path | None) -> None:
        if not folders:
            return
        cache = Path(cache).expanduser() if cache else default_cache()
        for folder in tqdm(folders, "label", unit="piece", leave=False, disable=None):
            stems = _stems_among(_audio_files(self.root / folder), [])
            named = dict(zip(distinct(map(_part_name, stems)), stems, strict=True))
            tables = {part: label(stem, part, cache) for part, stem in named.items()}
            if labels := {part: (named[part], table) for part, table in tables.items() if table}:
                self._labels[folder] = labels
                self._unscored[folder] = [named[part] for part in named if part not in labels]
            else:
                log.warning("%s: no notes are heard in it, so it is left out", self.root / folder)
        message = "%s: %d of the pieces have no %s, so their notes are model-labelled, in %s"
        log.info(message, self.root, len(self._labels), NOTES, cache)


def _audio_files(folder: Path) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for path in sorted(filter(is_audio, folder.iterdir())):
        if files.setdefault(path.stem, path) != path:
            raise InputError(f"{folder}: has both {files[path.stem].name} and {path.name}")
    return files


def _stems_among(files: dict[str, Path], known: Sequence[Path]) -> list[Path]:
    others = [path for name, path in files.items() if name.casefold() not in MIXTURES]
    return without_mixtures(others, known)


def _holds_stems(folder: Path) -> bool:
    """Several audio files, which are not recordings with notes of their own."""
    files = list(filter(is_audio, folder.iterdir()))
    return len(files) > 1 and not all(map(notes_beside, files)) and not _is_medleydb_extra(folder)


def _is_medleydb_extra(folder: Path) -> bool:
    """MedleyDB keeps a song's mix, and its raw tracks, beside the folder of its stems."""
    song = folder.name.removesuffix("_RAW")
    return (folder / f"{song}_STEMS").is_dir() or (folder.parent / f"{song}_STEMS").is_dir()


def _part_name(stem: Path) -> str:
    """The file's name, or the instrument that MedleyDB gives for it."""
    song = stem.parent.name.removesuffix("_STEMS")
    with suppress(InputError, LookupError, TypeError, AttributeError):
        entries = metadata(stem.parent.parent / f"{song}_METADATA.yaml").values()
        instrument = {Path(e["filename"]).stem: e["instrument"] for e in entries}[stem.stem]
        return ", ".join(instrument) if isinstance(instrument, list) else str(instrument)
    return stem.stem


def _folders_with_audio(root: Path) -> Iterator[tuple[Path, str]]:
    """Each from ``root``, with the name of its table, if any. Links are followed once."""
    visited = set()
    for parent, folders, names in os.walk(root, followlinks=True):
        here = Path(parent)
        folders[:] = sorted(name for name in folders if name[0] != ".")
        is_result = here != root and (MANIFEST in names or here.name == KEPT_RESULTS)
        if here.resolve() in visited or is_result:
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
        if table.casefold() == NOTES or any(is_audio(here / name) for name in names):
            yield here.relative_to(root), table
