"""Files that appear whole or not at all."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchphase.errors import InputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def replacing(path: str | Path, publish: Callable[[Path], None] | None = None) -> Iterator[Path]:
    """A scratch path to write to, which takes the place of ``path`` if the block succeeds.

    ``publish`` puts it there, in place of a plain renaming.
    """
    path = Path(path)
    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: no such folder")
    if path.is_dir() and publish is None:
        raise InputError(f"{path}: is a folder")
    scratch = path.with_name(f".{path.stem[:50]}.{os.getpid()}.partial{path.suffix}")
    try:
        with naming(lambda: path):
            yield scratch
            flush(scratch)
        scratch.replace(path) if publish is None else publish(scratch)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def naming(path: Callable[[], Path]) -> Iterator[None]:
    """The system's error for a full disk names no file, so this says which was being written."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise WriteError(f"{path()}: cannot be written ({error.strerror})") from error


class WriteError(OSError):
    """A failure to write, whose message names the file."""


def flush(path: Path) -> None:
    """Get a file onto the disk, so that a power cut cannot leave its name without its content."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
