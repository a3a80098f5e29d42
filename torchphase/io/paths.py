"""Finding recordings and the notes beside them, and naming what is made from them."""

import glob
import logging
import os
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchphase.errors import InputError, blaming

AUDIO_SUFFIXES = frozenset(
    {".aif", ".aifc", ".aiff", ".au", ".bwf", ".caf", ".rf64", ".w64", ".wav", ".wave"}
    | {".aac", ".flac", ".m4a", ".mp3", ".mp4", ".oga", ".ogg", ".opus", ".webm", ".wma", ".wv"}
    | {".3g2", ".3gp", ".asf", ".avi", ".flv", ".m2ts", ".m4b", ".m4v", ".mka", ".mkv", ".mov"}
    | {".ac3", ".amr", ".ape", ".mp2", ".mpeg", ".mpg"}
    | {".mts", ".mxf", ".ogv", ".ts", ".vob", ".wmv"}
)
NOTES_SUFFIXES = (".csv", ".mid", ".midi", ".rmi", ".musicxml", ".mxl", ".mei", ".krn", ".xml")
MANIFEST = "run.json"
"""Marks a folder as a result, whose stems are then not taken for recordings."""

KEPT = "_kept"
"""The folder to which a user's files move when results need their names."""

LONGEST_NAME = 150
_DEVICES = re.compile(
    r"(con|conin\$|conout\$|prn|aux|nul|(com|lpt)[\d¹²³]) *(\..*)?", re.IGNORECASE
)

log = logging.getLogger(__name__)


def recordings_under(folder: Path, *, results: bool = False) -> list[Path]:
    """Audio and video files in a folder and below, but for hidden ones and earlier ``results``."""
    found = []
    others = Counter[str]()
    for parent, folders, files in os.walk(folder, onerror=_warn_unlisted):
        here = Path(parent)
        folders[:] = [f for f in folders if f[0] != "." and (results or not _is_result(here / f))]
        found += [here / name for name in files if is_audio(here / name)]
        others.update(Path(name).suffix.lower() or name for name in files if name[0] != ".")
    if not results and (
        left := {k: n for k, n in others.items() if k not in (*AUDIO_SUFFIXES, *NOTES_SUFFIXES)}
    ):
        kinds = ", ".join(sorted(left)[:8])
        log.info(
            "%s: %d files are not recordings, and are ignored (%s)",
            folder,
            sum(left.values()),
            kinds,
        )
    return sorted(found)


def find_recordings(pattern: str | Sequence[str], output: Path) -> dict[Path, Path]:
    """The recordings of files, folders or globs, each with its own result folder in ``output``."""
    found = [
        _recordings(one, output) for one in ([pattern] if isinstance(pattern, str) else pattern)
    ]
    below = {file: file.relative_to(root) for root, files in found for file in files}
    if len(set(below.values())) < len(below):  # namesakes are told apart by their folders
        whole = {file: Path(os.path.abspath(file)) for file in below}  # noqa: PTH100
        common = os.path.commonpath([path.parent for path in whole.values()])
        below = {file: path.relative_to(common) for file, path in whole.items()}
    return {
        file: output / name
        for file, name in zip(below, _result_names(list(below.values())), strict=True)
    }


def _recordings(pattern: str, output: Path) -> tuple[Path, list[Path]]:
    path = Path(os.path.expanduser(pattern))  # noqa: PTH111 (Path's own raises on "~take.wav")
    if os.path.isdir(path):  # noqa: PTH112 (and on a name that is too long)
        root = path
        files = _matches(path, ".", output)
    elif os.path.lexists(path):
        root = path.parent
        files = [path]
    else:
        root = next(parent for parent in path.parents if os.path.lexists(parent))
        if not glob.has_magic(rest := str(path.relative_to(root))):
            raise InputError(f"{pattern}: no such file or folder")
        files = _matches(root, rest, output)
    if not files:
        raise InputError(f"{pattern}: no recordings found")
    return root, files


def notes_beside(recording: Path) -> Path | None:
    """The table, or else the MIDI file or the score, of the same name."""
    spellings = (s for suffix in NOTES_SUFFIXES for s in (suffix, suffix.upper(), suffix.title()))
    return next((p for s in spellings if _holds_notes(p := recording.with_suffix(s))), None)


def file_names(texts: Sequence[str], reserved: Iterable[str] = ()) -> list[str]:
    """Names that are safe on any file system and differ even where case is ignored."""
    taken = {_folded(name) for name in reserved}
    names = {}
    safe = [_safe(text) for text in texts]
    # Names that need no change choose first, so that they keep themselves.
    for index in sorted(range(len(texts)), key=lambda i: (safe[i] != texts[i], texts[i])):
        names[index] = _unused(safe[index], taken)
    return [names[index] for index in range(len(texts))]


def _matches(root: Path, pattern: str, output: Path) -> list[Path]:
    """Earlier stems are taken only where nothing else matches, and never from ``output``."""
    names = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207 (as a shell does)
    for results in (False, True):
        files = set()
        for match in (root / name for name in names):
            files.update(
                recordings_under(match, results=results)
                if match.is_dir()
                else [match] * is_audio(match)
            )
        folders = {
            file: [p for p in file.parents[:2] if p != root and _is_result(p)] for file in files
        }
        if found := [
            f
            for f, own in folders.items()
            if not own or (results and not own[0].resolve().is_relative_to(output.resolve()))
        ]:
            break
    return sorted(found)


def _warn_unlisted(error: OSError) -> None:
    log.warning("%s: is left out (%s)", error.filename, error.strerror)


def _safe(text: str) -> str:
    name = re.sub(r'[\x00-\x1f\x7f/\\:*?"<>|]', "_", text).strip(" .")
    encoding = sys.getfilesystemencoding()  # which is ASCII in some locales
    name = (
        name.encode(encoding, "replace")[:LONGEST_NAME].decode(encoding, "ignore").replace("?", "_")
    )
    return f"_{name}" if not name or _DEVICES.fullmatch(name) else name


def _result_names(files: list[Path]) -> list[Path]:
    """Each file's path without its extension, or with it where that would be shared."""
    files = [Path(*map(_allowed_folder, file.parts)) for file in files]
    folders = {_folded(str(parent)) for file in files for parent in file.parents}
    folders |= {"summary.csv", "index.html", KEPT}
    stems = [
        file.with_name(_allowed_folder(file.stem)) if file.stem.strip(".") else file
        for file in files
    ]
    counts = Counter(_folded(str(stem)) for stem in stems)
    alone = [counts[_folded(str(s))] == 1 and _folded(str(s)) not in folders for s in stems]
    taken = folders | {_folded(str(stem)) for stem in stems}
    return [
        stem if free else Path(_unused(f"{stem}_{file.suffix[1:]}", taken))
        for file, stem, free in zip(files, stems, alone, strict=True)
    ]


def _allowed_folder(name: str) -> str:
    """Windows forbids the names of its devices, and a dot or a space at the end."""
    name = "_" if name == ".." else re.sub(r"[. ]$", "_", name)
    return f"_{name}" if _DEVICES.fullmatch(name) else name


def _unused(name: str, taken: set[str]) -> str:
    candidate = name
    number = 1
    while _folded(candidate) in taken:
        number += 1
        candidate = f"{name}_{number}"
    taken.add(_folded(candidate))
    return candidate


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES and not path.name.startswith(".")


def _is_result(folder: Path) -> bool:
    """Other programs write a run.json too."""
    try:
        with (folder / MANIFEST).open("rb") as file:
            return b'"recipe"' in file.read(64)
    except OSError:
        return False


def _holds_notes(path: Path) -> bool:
    """Cameras and recorders leave an XML file of their own beside each take."""
    if not path.is_file() or path.suffix.lower() != ".xml":
        return path.is_file()
    with blaming(path), path.open("rb") as file:
        return bool(
            re.search(rb"<(score-(part|time)wise|mei\b)", file.read(8192).replace(b"\0", b""))
        )
