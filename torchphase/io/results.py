"""Result folders that appear whole or not at all, and that say what they were made from."""

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from torchphase import __version__
from torchphase.errors import InputError, blaming
from torchphase.io.atomic import flush, replacing
from torchphase.io.paths import MANIFEST


def digest(path: Path | None) -> str | None:
    """SHA-256 of a file's content."""
    if path is None:
        return None
    with blaming(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def content_digest(path: Path | None) -> str | None:
    """Of a safetensors file, whose header comes in another order each time that it is saved."""
    if path is None:
        return None
    with blaming(path):
        data = path.read_bytes()
    end = 8 + int.from_bytes(data[:8], "little")
    with suppress(ValueError):
        data = json.dumps(json.loads(data[8:end]), sort_keys=True).encode() + data[end:]
    return hashlib.sha256(data).hexdigest()


def write_config(folder: Path, config: Mapping[str, Any], name: str = "config.yaml") -> None:
    """Keep a run's resolved config, and the package's version, beside its results."""
    text = yaml.safe_dump(dict(config), allow_unicode=True, sort_keys=False)
    with replacing(folder / name) as scratch:
        scratch.write_text(f"# torchphase {__version__}\n{text}", "utf-8", "backslashreplace")


class ResultFolder:
    """The place of one recording's results.

    Args:
        path: The folder.
        recipe: All that the results depend on, as JSON values.
        recording: The input, which must not lie in the folder.
        inputs: Other inputs. Those in the folder outlive its replacement.
        synonyms: For keys of the recipe, another value that an earlier release wrote for the same.
    """

    def __init__(
        self,
        path: Path,
        recipe: Mapping[str, Any],
        recording: Path,
        inputs: Sequence[Path] = (),
        synonyms: Mapping[str, Any] | None = None,
    ) -> None:
        self.path, self.recording, self.inputs = path, recording, inputs
        self.recipe = json.loads(json.dumps({"version": __version__, **recipe}))
        self._synonyms = synonyms or {}
        tag = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
        self._staging, self._old = (path.with_name(f".{tag}.{end}") for end in ("partial", "old"))

    def needs_work(self, overwrite: bool, wanted: Sequence[str] = ()) -> bool:
        """False if the same results are there already. Raises if others are in the way.

        ``wanted`` names files that the same recipe may have been run without.
        """
        if self._old.exists() and not self.path.exists():  # killed between the two renames
            self._old.rename(self.path)
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            return True
        if self.recording.resolve().is_relative_to(self.path.resolve()):
            raise InputError(
                f"{self.recording}: lies in its own result folder; choose another output"
            )
        if not self.path.is_dir():
            raise InputError(
                f"{self.path}: is a file, where results should go; choose another output"
            )
        manifest = self._manifest()
        if overwrite:
            return True
        if isinstance(recipe := manifest.get("recipe"), dict):
            recipe |= {
                k: self.recipe[k] for k, old in self._synonyms.items() if recipe.get(k) == old
            }
        if recipe != self.recipe:
            what = "other files"
            if isinstance(recipe, dict):
                keys = [k for k in self.recipe | recipe if recipe.get(k) != self.recipe.get(k)]
                what = f"results that differ in {', '.join(keys) or 'settings'}"
            raise InputError(f"{self.path}: holds {what}; give overwrite=true or another output")
        return not set(wanted) <= manifest["files"].keys() or not all(
            _size(self.path / name) == size
            for name, size in manifest["files"].items()
            if name.endswith((".wav", ".flac", ".mp3")) or not (self.path / name).exists()
        )

    @contextmanager
    def writing(self, details: Mapping[str, Any]) -> Iterator[Path]:
        """A hidden folder to fill, which replaces the results if the block succeeds."""
        made = [parent for parent in self.path.parents if not parent.exists()]
        self._staging.mkdir(parents=True, exist_ok=True)
        with _exclusive(self._staging, self.path):
            try:
                for leftover in self._staging.iterdir():
                    shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
                yield self._staging
                self._publish(details)
            except BaseException:
                shutil.rmtree(self._staging, ignore_errors=True)
                for parent in made:
                    with suppress(OSError):
                        parent.rmdir()
                raise

    def _publish(self, details: Mapping[str, Any]) -> None:
        written = (path for path in sorted(self._staging.rglob("*")) if path.is_file())
        files = {path.relative_to(self._staging).as_posix(): _size(path) for path in written}
        self._keep_users_files(files)
        manifest = {"recipe": self.recipe, **details, "files": files}
        (self._staging / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
        for name in (*files, MANIFEST):
            flush(self._staging / name)
        shutil.rmtree(self._old, ignore_errors=True)
        if self.path.exists():
            self.path.rename(self._old)
        self._staging.rename(self.path)
        shutil.rmtree(self._old, ignore_errors=True)

    def _keep_users_files(self, files: dict[str, int | None]) -> None:
        """Only what an earlier run wrote is replaced, and of that nothing that is now an input."""
        ours = {MANIFEST, *self._manifest().get("files", ())}
        inputs = {path.resolve() for path in self.inputs}
        folders = {Path(name).parent.as_posix() for name in (*ours, *files)}
        waiting = list(self.path.iterdir()) if self.path.is_dir() else []
        for path in waiting:
            new = self._staging / (name := path.relative_to(self.path).as_posix())
            if name in folders and path.is_dir() and not path.is_symlink():
                waiting += path.iterdir()
                continue
            if path.resolve() in inputs:
                files.pop(name, None)
                new.unlink(missing_ok=True)
            elif name in ours or new.exists():
                continue
            new.parent.mkdir(exist_ok=True)
            if path.is_dir() and not path.is_symlink():
                shutil.copytree(path, new, symlinks=True)
            else:
                shutil.copy2(path, new, follow_symlinks=False)

    def _manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
        except (OSError, ValueError):
            return {}
        return (
            manifest
            if isinstance(manifest, dict) and isinstance(manifest.get("files"), dict)
            else {}
        )


def _size(path: Path) -> int | None:
    return path.stat().st_size if path.is_file() else None


@contextmanager
def _exclusive(folder: Path, result: Path) -> Iterator[None]:
    """Keep a second run out of a staging folder. The lock ends with the process."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{result}: another run is writing it") from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(handle)
