"""Changes to single notes of a fit, which `ComplexBasis.render` makes heard."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchphase.errors import InputError, check_number
from torchphase.score import Notes

Which = int | Iterable[int] | Tensor
"""One note by its index, several, or a mask over all."""


@dataclass(frozen=True)
class Edit:
    """A factor on a note's amplitude, semitones, new times in seconds, and a part to sound like."""

    gain: float = 1.0
    shift: float = 0.0
    span: tuple[float, float] | None = None
    timbre: int | None = None


class Editable:
    """The calls of a fit that each return it with one more change."""

    notes: Notes
    edits: Mapping[int, Edit]

    def muted(self, note: Which) -> Self:
        """With one note silent, or several: by their indices in ``notes``, or by a mask."""
        return self._with({i: replace(edit, gain=0.0) for i, edit in self._of(note)})

    def relevelled(self, note: Which, decibels: float) -> Self:
        """With notes louder by so many dB, or softer if that is negative."""
        check_number("decibels", decibels, -200, 60)
        factor = 10 ** (decibels / 20)
        return self._with({i: replace(e, gain=e.gain * factor) for i, e in self._of(note)})

    def transposed(self, note: Which, semitones: float) -> Self:
        """With notes at another pitch. Their times and their vibrato stay."""
        check_number("semitones", semitones, -48, 48)
        return self._with({i: replace(e, shift=e.shift + semitones) for i, e in self._of(note)})

    def retimed(self, note: int, onset: float, offset: float | None = None) -> Self:
        """With a note moved to ``onset`` seconds, and stretched if ``offset`` is given."""
        ((index, edit),) = self._of(note)
        length = float(self.notes.offset[index] - self.notes.onset[index])
        check_number("onset", onset, -length, 1e9)
        offset = onset + length if offset is None else offset
        check_number("offset", offset, onset + length / 16, onset + 16 * length)
        return self._with({index: replace(edit, span=(onset, offset))})

    def with_timbre(self, note: Which, part: str) -> Self:
        """With notes whose partials are as strong as those of that part near their pitch."""
        if not (self.notes.part == (timbre := self.notes.index(part))).any():
            raise InputError(f"the part {part!r} has no notes to take a timbre from")
        return self._with({i: replace(edit, timbre=timbre) for i, edit in self._of(note)})

    def _of(self, note: Which) -> list[tuple[int, Edit]]:
        return [(index, self.edits.get(index, Edit())) for index in indices(note, len(self.notes))]

    def _with(self, edits: Mapping[int, Edit]) -> Self:
        return replace(self, edits={**self.edits, **edits})  # type: ignore[type-var]


def indices(note: Which, count: int) -> list[int]:
    given = note.tolist() if hasattr(note, "tolist") else note
    listed = list(given) if isinstance(given, Iterable) else [given]
    if len(listed) == count and all(isinstance(flag, bool) for flag in listed):
        return [index for index, flag in enumerate(listed) if flag]
    for index in listed:
        check_number("note", index, 0, count - 1, whole=True)
    return listed
