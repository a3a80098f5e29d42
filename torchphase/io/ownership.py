"""The one rule for output folders: only a file that we wrote, unchanged since, is ever replaced.

Any other file that is in the way moves to the folder `KEPT`, and the log says so.
"""

import hashlib
import json
import logging
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from torchphase.errors import blaming
from torchphase.io.atomic import replacing
from torchphase.io.locks import locked
from torchphase.io.paths import KEPT

LEDGER = ".torchphase.json"
"""The digests of the files that lie directly in an output folder."""

Digests = Mapping[str, list[str]]
"""By a file's name, those of the versions that we wrote: two, while one replaces the other."""

log = logging.getLogger(__name__)


def digest(path: Path | None) -> str | None:
    """SHA-256 of a file's content."""
    if path is None:
        return None
    with blaming(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_ours(path: Path, digests: list[str]) -> bool:
    return path.is_file() and not path.is_symlink() and bool(digests) and digest(path) in digests


def make_way(folder: Path, name: str, digests: list[str]) -> None:
    """Afterwards that name is free, or is of a file that has one of those digests."""
    path = folder / name
    for parent in (path.parent, folder / KEPT):
        if parent != folder and os.path.lexists(parent) and not parent.is_dir():
            _move(parent, _unused(parent))
    if os.path.lexists(path) and not is_ours(path, digests):
        (folder / KEPT).mkdir(exist_ok=True)
        _move(path, _unused(folder / KEPT / name.replace("/", "_")))


def _unused(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}_{number}") if number > 1 else path for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _move(path: Path, place: Path) -> None:
    if path.is_symlink():
        place.symlink_to(path.parent.absolute() / path.readlink())
        path.unlink()
    else:
        shutil.move(path, place)
    log.warning("%s: is not known to be as torchphase wrote it, so it is kept as %s", path, place)


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """`replacing` for a file in an output folder, by the rule."""
    path.parent.mkdir(parents=True, exist_ok=True)

    def publish(scratch: Path) -> None:
        new = [str(digest(scratch))]
        with _ledger(path.parent) as ledger:
            make_way(path.parent, path.name, known := ledger.get(path.name, []) + new)
            _save(path.parent, {**ledger, path.name: known})
            scratch.replace(path)
            _save(path.parent, {**ledger, path.name: new})

    with replacing(path, publish) as scratch:
        yield scratch


def remove(path: Path) -> None:
    """Delete a file of ours, or move any other out of the way."""
    if os.path.lexists(path):
        with _ledger(path.parent) as ledger:
            make_way(path.parent, path.name, ledger.get(path.name, []))
            path.unlink(missing_ok=True)


def adopt(path: Path) -> None:
    """Take for ours a file that a library has just written."""
    with _ledger(path.parent) as ledger:
        _save(path.parent, {**ledger, path.name: [str(digest(path))]})


def was_changed(path: Path) -> bool:
    """Whether we wrote a file of that name, and another is there now."""
    with _ledger(path.parent) as ledger:
        return path.name in ledger and path.exists() and not is_ours(path, ledger[path.name])


def checked_digests(value: object) -> Digests:
    """What a damaged record says counts for nothing."""
    entries = value.items() if isinstance(value, dict) else ()
    return {name: known for name, known in entries if isinstance(known, list)}


@contextmanager
def _ledger(folder: Path) -> Iterator[Digests]:
    with locked(folder):
        entries = None
        with suppress(OSError, ValueError):
            entries = json.loads((folder / LEDGER).read_bytes())
        if entries is None or checked_digests(entries) != entries:
            make_way(folder, LEDGER, [])
        yield checked_digests(entries)


def _save(folder: Path, ledger: Digests) -> None:
    with replacing(folder / LEDGER) as scratch:
        scratch.write_text(json.dumps(ledger, indent=1), encoding="utf-8")
