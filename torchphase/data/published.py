"""A data set in the layout in which it is published."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import groupby
from pathlib import Path

import torch

from torchphase.data.corpus import Corpus
from torchphase.data.known_layouts import LAYOUTS, SPLITS, looks_like
from torchphase.data.layout import Layout, Track, files_under
from torchphase.data.multitrack import Multitrack
from torchphase.errors import InputError, check_choice
from torchphase.io.audio import stated_seconds
from torchphase.io.part_names import distinct
from torchphase.score import Notes

ALL = "all"
LATE_SHARE = 0.1
"""If more of a piece's notes start after its end, they are not those of its audio."""

Stem = list[Track]
"""The tracks that add up to one part."""

log = logging.getLogger(__name__)


class Published(Multitrack):
    """URMP, Slakh, MusicNet, MAESTRO, GuitarSet, CocoChorales, Choral Singing, or your own layout.

    Args:
        layout: A `Layout`, or the name of one as ``data=`` takes it.
        root: The folder that the data set unpacked to, or any that holds it.
        split: ``train``, ``validation``, ``test`` or ``all``. With none, the data set has all
            pieces, and the commands take their own from `splits`.
        pieces: Names, numbers or patterns such as ``05_*``; all by default.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.data import Layout, Published, Synthetic
        >>> from torchphase.io import save_audio, save_notes
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> with TemporaryDirectory() as root:
        ...     save_audio(f"{root}/air_room.wav", piece.audio, 8000)
        ...     save_notes(f"{root}/air.csv", piece.notes)
        ...     Published(Layout("Airs", ["{piece}_room"], "{piece}.csv"), root).names
        ['air']
    """

    def __init__(
        self,
        layout: str | Layout,
        root: str | Path,
        split: str | None = None,
        pieces: Sequence[str | int] | None = None,
    ) -> None:
        if not isinstance(layout, Layout):
            check_choice("layout", layout, LAYOUTS)
        if split is not None:
            check_choice("split", split, (*SPLITS, ALL))
        self.root = Path(root)
        self._layout = layout
        tracks = self.layout.tracks(list(files_under(self.root)))
        if not tracks:
            advice = looks_like(self.root, str(layout))
            raise InputError(f"{root}: does not hold {self.layout.expected()}{advice}")
        self.has_stems = "stem" in tracks[0].fields
        self._tracks = _by_piece(tracks)
        self._split_of = {
            name: self.layout.split and self.layout.split(own[0])
            for name, own in self._tracks.items()
        }
        self._chosen = split is not None or pieces is not None
        self.names = self._in_split(split)
        if pieces is not None:
            self.names = self._named(pieces if isinstance(pieces, list | tuple) else [str(pieces)])

    @property
    def layout(self) -> Layout:
        """Kept by name where it has one, so that the data set can be sent to a worker."""
        return self._layout if isinstance(self._layout, Layout) else LAYOUTS[self._layout]

    def splits(self) -> dict[str, Corpus]:
        found: dict[str, Corpus] = {}
        for split in () if self._chosen else {self._split_of[name] for name in self.names}:
            if split:
                found[split] = subset = copy.copy(self)
                subset.names = self._in_split(split)
                subset._chosen = True
        return found

    def files(self) -> list[Path]:
        """One annotation a piece: reading all audio would take hours at each start."""
        annotations = ([t.annotation for t in self._tracks[n] if t.annotation] for n in self.names)
        return [paths[0] for paths in annotations]

    def tracks(self, index: int) -> list[Path]:
        return [track.audio for stem in self._piece(index)[0] for track in stem]

    def stem_sizes(self, index: int) -> list[int]:
        return list(map(len, self._piece(index)[0]))

    def notes(self, index: int) -> tuple[Path, Notes]:
        stems, notes = self._piece(index)
        return stems[0][0].annotation or self.root, notes

    @lru_cache(maxsize=256)  # noqa: B019
    def _piece(self, index: int) -> tuple[list[Stem], Notes]:
        """A few notes past the end are a slip of the annotation, which should not end a run."""
        stems, notes = self._annotated(tracks := self._tracks[name := self.names[index]])
        late = notes.onset >= max(stated_seconds(track.audio) for track in tracks)
        if 0 < (count := int(late.sum())) <= LATE_SHARE * len(notes):
            log.warning("%s: %d notes start after its end, so they are left out", name, count)
            return stems, notes[~late]
        return stems, notes

    def _annotated(self, tracks: list[Track]) -> tuple[list[Stem], Notes]:
        """A piece's stems, with those that have notes first, and their notes."""
        layout = self.layout
        if not self.has_stems:
            notes = layout.read(tracks[0])
            return [tracks], _as_part(notes, layout.part(tracks[0])) if layout.part else notes
        scored: list[tuple[Stem, str, Notes]] = []
        others: list[Stem] = []
        for _, group in groupby(tracks, lambda track: track.fields["stem"]):
            first = (stem := list(group))[0]
            name = first.fields.get("part", first.fields["stem"])
            name = layout.part(first) if layout.part else name
            if name and first.annotation and len(notes := layout.read(first)):
                scored.append((stem, name, notes))
            else:
                others.append(stem)
        if not scored:
            raise InputError(f"{tracks[0].audio.parent}: no stem has notes")
        stems, names, tables = zip(*scored, strict=True)
        parts = Notes.concatenated(list(map(_as_part, tables, distinct(names))))
        return [*stems, *others], Notes.from_rows(parts, parts=parts.parts)

    def _in_split(self, split: str | None) -> list[str]:
        """Slakh's omitted pieces repeat others, so they are taken only if they are asked for."""
        if split in (None, ALL):
            names = [name for name, own in self._split_of.items() if own != "omitted"]
            return names or list(self._split_of)
        names = [name for name, own in self._split_of.items() if own == SPLITS[str(split)]]
        if not names:
            there = ", ".join(sorted(filter(None, set(self._split_of.values())))) or "none"
            raise InputError(f"{self.root}: has no piece of the split {split}; its splits: {there}")
        return names

    def _named(self, patterns: Sequence[str | int]) -> list[str]:
        chosen = {
            str(p): [name for name in self.names if _is_named(name, str(p))] for p in patterns
        }
        if missing := [pattern for pattern in chosen if not chosen[pattern]] or not chosen:
            asked = missing if chosen else "in an empty list"
            raise InputError(f"{self.root}: has no piece {asked}; one is {self.names[0]}")
        return sorted({name for names in chosen.values() for name in names})


def _is_named(name: str, pattern: str) -> bool:
    """A number stands for the first one in a name, as 1 for ``01_Jupiter_vn_vc``."""
    runs = ("".join(run) for is_digit, run in groupby(name, str.isdecimal) if is_digit)
    by_number = pattern.isdecimal() and int(next(runs, -1)) == int(pattern)
    return by_number or name == pattern or fnmatchcase(name, pattern)


def _by_piece(tracks: list[Track]) -> dict[str, list[Track]]:
    pieces: dict[str, list[Track]] = {}
    for track in sorted(tracks, key=lambda t: (t.fields["piece"], t.fields.get("stem", ""))):
        own = pieces.setdefault(track.fields["piece"], [])
        for other in own:
            if "stem" not in track.fields or other.audio.stem == track.audio.stem:
                raise InputError(f"{track.audio}: is there twice, also as {other.audio}")
        own.append(track)
    for name in [name for name, own in pieces.items() if not any(t.annotation for t in own)]:
        log.warning("%s: has no notes, so it is left out", pieces.pop(name)[0].audio)
    return pieces


def _as_part(notes: Notes, name: str) -> Notes:
    return replace(notes, part=torch.zeros_like(notes.part), parts=(name,))
