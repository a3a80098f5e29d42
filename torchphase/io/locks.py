"""Locks that keep two runs apart, and that end with the process."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchphase.errors import InputError

_HELD: set[int] = set()


@contextmanager
def locked(path: Path, refusal: str | None = None) -> Iterator[None]:
    """Wait for the lock on a file or folder, or with a ``refusal`` raise that instead."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    _HELD.add(handle := os.open(path, os.O_RDONLY))
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB * bool(refusal))
            if refusal and not os.path.samestat(os.fstat(handle), path.stat()):
                raise BlockingIOError  # its holder has just removed it
        except (BlockingIOError, FileNotFoundError):
            raise InputError(refusal) from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        if handle in _HELD:
            _HELD.remove(handle)
            os.close(handle)


@contextmanager
def sole_run(output: Path, command: str) -> Iterator[None]:
    """Refuse a second run of that command into a folder. Of a run's processes, the first asks."""
    ranks = (
        os.environ.get(name, "0") for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    )
    if set(ranks) != {"0"} and _in_a_group():
        yield
        return
    with made_if_used(output):
        (lock := output / f".{command}.lock").touch()
        with locked(lock, f"{output}: another run of {command} is writing there"):
            try:
                yield
            finally:
                lock.unlink(missing_ok=True)


def _in_a_group() -> bool:
    return "WORLD_SIZE" in os.environ or os.environ.get("SLURM_NTASKS", "1") != "1"


@contextmanager
def made_if_used(folder: Path) -> Iterator[None]:
    """The folder exists within the block. If that leaves it empty, what was made goes."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        for path in made:
            with suppress(OSError):
                path.rmdir()


def _leave_to_the_parent() -> None:
    """A worker that outlived a killed run would keep the next run out."""
    while _HELD:
        os.close(_HELD.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_leave_to_the_parent)
