"""Result folders that appear whole or not at all, and that say what they were made from."""

import hashlib
import json
import logging
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from torchphase import __version__
from torchphase.errors import InputError, blaming
from torchphase.io import ownership
from torchphase.io.atomic import flush, naming, replacing
from torchphase.io.locks import locked, made_if_used
from torchphase.io.ownership import checked_digests, digest, is_ours, make_way
from torchphase.io.paths import MANIFEST

NOTES = ("notes.csv", "notes.mid", "score.musicxml")
"""Results that people correct, and then want to separate with."""

DIGESTING_THREADS = 4

log = logging.getLogger(__name__)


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


def dotted(config: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The leaves of a nested config, with keys such as ``model.prior.width``."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{inner}", leaf) for inner, leaf in dotted(value))
        else:
            yield str(key), value


def config_text(config: Mapping[str, Any]) -> bytes:
    """A run's resolved config under the package's version, to be kept beside its results."""
    text = yaml.safe_dump(dict(config), allow_unicode=True, sort_keys=False)
    return f"# torchphase {__version__}\n{text}".encode("utf-8", "backslashreplace")


def write_config(output: Path, config: Mapping[str, Any], name: str = "config.yaml") -> None:
    with ownership.writing(output / name) as scratch:
        scratch.write_bytes(config_text(config))


class ResultFolder:
    """The place of one recording's results. Its manifest is their ledger, for `ownership`'s rule.

    Args:
        path: The folder, or a link to it.
        recipe: All that the results depend on, as JSON values.
        recording: The input, which must not lie in the folder.
        inputs: Other inputs. Those in the folder stay as they are.
        synonyms: For keys of the recipe, another value that an earlier release wrote for the same.
        weights: The digest of the weights at work. Results of others still count as done.
    """

    def __init__(
        self,
        path: Path,
        recipe: Mapping[str, Any],
        recording: Path,
        inputs: Sequence[Path] = (),
        synonyms: Mapping[str, Any] | None = None,
        weights: str | None = None,
    ) -> None:
        self.path = path
        self.recording = recording
        self.inputs = inputs
        self.recipe = json.loads(json.dumps({"version": __version__, **recipe}))
        self.weights = weights
        self._synonyms = synonyms or {}
        self._real = Path(os.path.realpath(path))
        tag = hashlib.sha256(os.fsencode(self._real.name)).hexdigest()[:16]
        self._staging = self._real.with_name(f".{tag}.partial")
        self._old = self._real.with_name(f".{tag}.old")
        self._found = self._manifest()
        self._mending = False

    def needs_work(self, overwrite: bool, wanted: Sequence[str] = ()) -> bool:
        """False if the same results are there already. Raises if others are in the way.

        ``wanted`` names files that the same recipe may have been run without.
        """
        if self._old.exists() and not self._real.exists():  # an earlier release was killed
            self._old.rename(self._real)
        manifest = self._found = self._manifest()
        if not self._real.exists() or (self._real.is_dir() and not any(self._real.iterdir())):
            return True
        if self.recording.resolve().is_relative_to(self._real):
            raise InputError(
                f"{self.recording}: lies in its own result folder; choose another output"
            )
        if not self._real.is_dir():
            raise InputError(
                f"{self.path}: is a file, where results should go; choose another output"
            )
        if overwrite:
            return True
        if (what := self._difference(manifest)) is not None:
            raise InputError(f"{self.path}: holds {what}; give overwrite=true or another output")
        self._tell_of_edits(manifest)
        self._mending = not manifest.get("unfinished")
        files = manifest["files"]
        missing = not all(
            name in files and (self.path / name).exists() for name in (*wanted, *files)
        )
        return missing or not self._mending

    def maker(self) -> str | None:
        """Who made the results that are there, unless it is this version with these weights."""
        version = self._found["recipe"].get("version")
        weights = self._found.get("weights")
        if (version, weights) == (__version__, self.weights):
            return None
        which = f"the weights {str(weights)[:12]}" if weights else "weights that it did not record"
        return f"torchphase {version} with {which}"

    def _difference(self, manifest: Mapping[str, Any]) -> str | None:
        if not isinstance(recipe := manifest.get("recipe"), dict):
            return "other files"
        same = {key for key, old in self._synonyms.items() if recipe.get(key) == old} | {"version"}
        keys = [
            k for k in self.recipe | recipe if k not in same and recipe.get(k) != self.recipe.get(k)
        ]
        return f"results that differ in {', '.join(keys)}" if keys else None

    def _tell_of_edits(self, manifest: Mapping[str, Any]) -> None:
        """Stems are judged by their size here, so that skipping a batch need not read them all."""
        digests = checked_digests(manifest.get("digests"))
        for name, size in {} if manifest.get("unfinished") else manifest["files"].items():
            if not (path := self.path / name).is_file():
                continue
            rewritten = name in NOTES and name in digests and not is_ours(path, digests[name])
            if rewritten or path.stat().st_size != size:
                advice = "overwrite=true makes it anew, and keeps yours"
                if name in NOTES:
                    advice = f"to use it, run separate with notes={path} overwrite=true"
                log.warning("%s: was edited, and is left as it is; %s", path, advice)

    @contextmanager
    def writing(self, details: Mapping[str, Any]) -> Iterator[Path]:
        """A hidden folder to fill, whose files become the results if the block succeeds."""
        refusal = f"{self.path}: another run is writing it"
        with made_if_used(self._staging), locked(self._staging, refusal):
            try:
                now = self._manifest()
                if now != self._found and self._difference(now):
                    raise InputError(
                        f"{self.path}: another run has written it since this one began"
                    )
                for leftover in self._staging.iterdir():
                    shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
                with naming(self._latest):
                    yield self._staging
                    self._publish(details, now)
            finally:
                shutil.rmtree(self._staging, ignore_errors=True)

    def _staged(self) -> dict[str, Path]:
        paths = (path for path in sorted(self._staging.rglob("*")) if path.is_file())
        return {path.relative_to(self._staging).as_posix(): path for path in paths}

    def _latest(self) -> Path:
        times = {name: path.stat().st_mtime_ns for name, path in self._staged().items()}
        return self.path / max(times, key=times.__getitem__, default="")

    def _publish(self, details: Mapping[str, Any], before: Mapping[str, Any]) -> None:
        """A new folder appears at once. An old one is marked as unfinished while it changes."""
        staged = self._staged()
        with ThreadPoolExecutor(DIGESTING_THREADS) as pool:
            new = dict(zip(staged, pool.map(_flushed_digests, staged.values()), strict=True))
        sizes = {name: path.stat().st_size for name, path in staged.items()}
        manifest = {"recipe": self.recipe, "weights": self.weights, **details, "files": sizes}
        if not self._real.exists():
            _write_manifest(self._staging, manifest | {"digests": new})
            self._staging.rename(self._real)
            return
        old = checked_digests(before.get("digests"))
        inputs = {path.resolve() for path in self.inputs}
        known = {
            name: old.get(name, []) + new.get(name, [])
            for name in {**before.get("files", {}), **old, **new}
        }
        for name in [name for name in known if not _is_inside(name)]:
            del known[name]
        if before.get("sha256") != _checksum(before):
            make_way(self.path, MANIFEST, [])
        _write_manifest(self.path, manifest | {"digests": known, "unfinished": True})
        for name, digests in known.items():
            path = self.path / name
            edited = self._mending and path.exists() and not is_ours(path, digests)
            if edited or any(given.is_relative_to(path.resolve()) for given in inputs):
                if not edited:
                    sizes.pop(name, None)
                continue
            make_way(self.path, name, digests)
            if name in staged:
                path.parent.mkdir(exist_ok=True)
                shutil.move(staged[name], path)
            else:
                path.unlink(missing_ok=True)
                with suppress(OSError):
                    path.parent.rmdir()
        _write_manifest(self.path, manifest | {"digests": new})

    def _manifest(self) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            if isinstance(manifest, dict) and isinstance(manifest.get("files"), dict):
                return manifest
        return {}


def _flushed_digests(path: Path) -> list[str]:
    flush(path)
    return [str(digest(path))]


def _write_manifest(folder: Path, manifest: Mapping[str, Any]) -> None:
    with replacing(folder / MANIFEST) as scratch:
        text = json.dumps({**manifest, "sha256": _checksum(manifest)}, indent=1)
        scratch.write_text(text, encoding="utf-8")


def _checksum(manifest: Mapping[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _is_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts
