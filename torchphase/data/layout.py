"""A data set's files as it unpacks, described by patterns of their paths."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from torchphase.errors import InputError
from torchphase.io import load_notes
from torchphase.io.paths import is_audio
from torchphase.score import Notes


class Track(NamedTuple):
    """An audio file, the file of its notes if it has one, and the fields of its path."""

    audio: Path
    annotation: Path | None
    fields: dict[str, str]


def _read_notes(track: Track) -> Notes:
    return load_notes(str(track.annotation))


@dataclass(frozen=True)
class Layout:
    """Where a data set keeps its audio and its notes, for `Published`.

    A pattern matches the end of a path, in any case. ``{name}`` is a field, ``*`` stands for any
    text, ``#`` for a digit and ``(a|b)`` for either. Audio and notes belong together where they
    agree in ``{piece}`` and ``{stem}``. Files of one stem are added, and a layout without
    ``{stem}`` has whole recordings.

    Attributes:
        title: The data set's name, for messages.
        audio: Patterns without the extension. The first that matches any file is taken.
        notes: The pattern of the annotations. A stem without one is mixed in, and not scored.
        read: Gives a track's notes.
        part: Names a track's part, with ``""`` for an unpitched one. By default a stem is named
            by ``{part}`` or ``{stem}``, and a whole recording keeps the parts of its notes.
        split: Gives a track's split, or None if it has none.

    Examples:
        >>> from pathlib import Path
        >>> from torchphase.data import Layout
        >>> duets = Layout("Duets", ["{piece}/{stem}_take#"], "{piece}/{stem}.mid")
        >>> (track,) = duets.tracks([Path("air/oboe_take1.wav"), Path("air/oboe.mid")])
        >>> track.annotation.name, track.fields
        ('oboe.mid', {'piece': 'air', 'stem': 'oboe'})
    """

    title: str
    audio: Sequence[str]
    notes: str
    read: Callable[[Track], Notes] = _read_notes
    part: Callable[[Track], str] | None = None
    split: Callable[[Track], str | None] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.audio, str) or not self.audio:
            raise InputError(f"audio must be a list of patterns, not {self.audio!r}")
        for pattern in (*self.audio, self.notes):
            if "{piece}" not in pattern:
                raise InputError(f"the pattern {pattern!r} has no {{piece}}")

    def tracks(self, paths: Sequence[Path]) -> list[Track]:
        """Those among these files, or none if no track has notes."""
        annotations = {_key(fields): path for path, fields in _matching(self.notes, paths)}
        for pattern in self.audio if annotations else ():
            sounds = [(p, f) for p, f in _matching(f"{pattern}.*", paths) if is_audio(p)]
            tracks = [Track(path, annotations.get(_key(fields)), fields) for path, fields in sounds]
            if any(track.annotation for track in tracks):
                return tracks
        return []

    def expected(self) -> str:
        return f"{self.title}, whose audio is {self.audio[0]}.* and whose notes are {self.notes}"


def files_under(root: Path) -> Iterator[Path]:
    """With absolute paths, and without hidden ones. Links are followed once."""
    if not root.is_dir():
        raise InputError(f"{root}: no such folder")
    visited = set()
    for parent, folders, names in os.walk(os.path.abspath(root), followlinks=True):  # noqa: PTH100
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if name[0] != ".")
        yield from (Path(parent, name) for name in sorted(names) if name[0] != ".")


def _key(fields: dict[str, str]) -> tuple[str, str | None]:
    return fields["piece"], fields.get("stem")


def _matching(pattern: str, paths: Iterable[Path]) -> Iterator[tuple[Path, dict[str, str]]]:
    expression = _expression(pattern)
    depth = pattern.count("/") + 1
    for path in paths:
        if found := expression.fullmatch("/".join(path.parts[-depth:])):
            yield path, found.groupdict()


@cache
def _expression(pattern: str) -> re.Pattern[str]:
    signs = {".*": r"\.\w+", "*": "[^/]*?", "#": r"\d", "(": "(?:", "|": "|", ")": ")"}

    def translated(token: re.Match[str]) -> str:
        if not token[1]:
            return signs.get(token[0], re.escape(token[0]))
        is_repeated = token[0] in pattern[: token.start()]
        return f"(?P={token[1]})" if is_repeated else f"(?P<{token[1]}>[^/]+?)"

    return re.compile(re.sub(r"\{(\w+)\}|\.\*$|.", translated, pattern), re.IGNORECASE)
