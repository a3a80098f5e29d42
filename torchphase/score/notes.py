"""The notes of a piece: who plays which pitch, and when."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchphase.errors import InputError

DEFAULT_PART = "part"
MAX_NOTES = 1_000_000
MAX_PARTS = 128
MAX_POLYPHONY = 256
EARLIEST_ONSET = -0.1
"""Seconds. Annotations may put the first note slightly before the first sample."""

LATEST_TIME = 1e9
"""Seconds. Far past any recording, and still exact as a number of samples."""

SAME_PITCH = 0.7
"""Semitones within which two notes may be the same one."""

USUAL_VELOCITY = 80.0
OPTIONAL = {
    "confidence": (1.0, 0.0, 1.0),
    "velocity": (USUAL_VELOCITY, 0.0, 127.0),
    "shift": (0.0, -48.0, 48.0),
    "gain": (0.0, -200.0, 60.0),
}
"""The optional columns, each with the value that stands for it when absent, and its range."""

Row = tuple[float, float, float, str]


def note_fault(onset: float, offset: float, pitch: float, **optional: float) -> str | None:
    """What makes one note impossible, if anything."""
    for name, value in optional.items():
        _, low, high = OPTIONAL[name]
        if not low <= value <= high:
            return f"{name} {value:g} is not from {low:g} to {high:g}"
    if not all(map(math.isfinite, (onset, offset, pitch))):
        return "a time or the pitch is not a finite number"
    if abs(time := max(onset, offset, key=abs)) > LATEST_TIME:
        return f"{time:g} is not a time in seconds"
    if offset <= onset:
        return f"the note ends at {offset:g} s, not after its start at {onset:g} s"
    if not 0 <= pitch <= 127:
        return f"pitch {pitch:g} is not a MIDI number from 0 to 127"
    return None


def _check_optional(columns: dict[str, Tensor], count: int) -> None:
    for name, values in columns.items():
        if values.shape != (count,):
            raise InputError(f"{name} must have one value for each of the {count} notes")
        numbers = values.double().numpy(force=True)
        if (wrong := ~((numbers >= OPTIONAL[name][1]) & (numbers <= OPTIONAL[name][2]))).any():
            first = int(wrong.argmax())
            fault = note_fault(0, 1, 0, **{name: float(values.detach()[first])})
            raise InputError(f"note {first + 1}: {fault}")


@dataclass(frozen=True, eq=False)
class Notes:
    """A table of notes as CPU tensors, each ``[notes]``. Build it with `from_rows`.

    Attributes:
        onset: Start in seconds, float64.
        offset: End in seconds, float64.
        pitch: Fractional MIDI number, float64.
        part: Index into ``parts``, int64.
        parts: The parts' names. A part may have no notes.
        confidence: From 0 to 1, or None for all 1. It weighs the note in a fit, where 0 is as if
            the note were absent, and it may require a gradient.
        velocity: How hard the note is played, on MIDI's scale from 0 to 127, or None.
        shift: Semitones by which ``torchphase remix`` moves the note, or None.
        gain: The dB that it adds to the note, or None.

    Examples:
        >>> from torchphase import Notes
        >>> notes = Notes.from_rows([(0.0, 1.0, 60, "viola"), (0.5, 2.0, 48, "cello")])
        >>> notes.parts, notes.polyphony()
        (('viola', 'cello'), 2)
        >>> list(notes[notes.pitch < 55].shifted(1.0))
        [(1.5, 3.0, 48.0, 'cello')]
    """

    onset: Tensor
    offset: Tensor
    pitch: Tensor
    part: Tensor
    parts: tuple[str, ...]
    confidence: Tensor | None = None
    velocity: Tensor | None = None
    shift: Tensor | None = None
    gain: Tensor | None = None

    @classmethod
    def from_rows(
        cls,
        rows: Iterable[Row],
        *,
        parts: Sequence[str] = (),
        confidence: Iterable[float] | None = None,
        velocity: Iterable[float] | None = None,
        shift: Iterable[float] | None = None,
        gain: Iterable[float] | None = None,
    ) -> "Notes":
        """Check ``(onset, offset, pitch, part name)`` rows, sort them and drop exact repeats.

        ``parts`` fixes the order of the parts; others follow as they first appear. The optional
        columns have a value for each row. Rows that are `Notes` bring their own.
        """
        given = {"confidence": confidence, "velocity": velocity, "shift": shift, "gain": gain}
        optional = rows.optional() if isinstance(rows, Notes) else {}
        for name, values in given.items():
            if values is not None:
                values = values if isinstance(values, Tensor) else list(values)
                optional[name] = torch.as_tensor(values, dtype=torch.float64, device="cpu")
        table = [(float(on), float(off), float(pitch), name) for on, off, pitch, name in rows]
        names = dict.fromkeys([*parts, *(row[3] for row in table)])
        if len(table) > MAX_NOTES:
            raise InputError(f"{len(table)} notes are more than the limit of {MAX_NOTES}")
        if len(names) > MAX_PARTS:
            raise InputError(f"{len(names)} parts are more than the limit of {MAX_PARTS}")
        for number, row in enumerate(table, 1):
            if fault := note_fault(*row[:3]):
                raise InputError(f"note {number}: {fault}")
        _check_optional(optional, len(table))
        surest_last = (
            optional["confidence"].argsort().tolist() if "confidence" in optional else None
        )
        place = {table[i]: i for i in surest_last or range(len(table))}
        table = sorted(place)
        kept = torch.tensor([place[row] for row in table], dtype=torch.int64, device="cpu")
        index = {name: i for i, name in enumerate(names)}
        numbers = torch.tensor([row[:3] for row in table], dtype=torch.float64, device="cpu")
        onset, offset, pitch = numbers.reshape(-1, 3).T.contiguous()
        part = torch.tensor([index[row[3]] for row in table], dtype=torch.int64, device="cpu")
        columns = {name: values[kept] for name, values in optional.items()}
        return cls(onset, offset, pitch, part, tuple(names), **columns)

    @classmethod
    def concatenated(cls, tables: Sequence["Notes"]) -> "Notes":
        """One after another, unsorted. Parts of the same name become one."""
        parts = tuple(dict.fromkeys(name for notes in tables for name in notes.parts))
        renumbered = [
            notes.part.new_tensor([parts.index(name) for name in notes.parts])[notes.part]
            for notes in tables
        ]
        names = ["onset", "offset", "pitch", *{name for n in tables for name in n.optional()}]
        columns = {name: torch.cat([notes.column(name) for notes in tables]) for name in names}
        return cls(**columns, part=torch.cat(renumbered), parts=parts)

    def optional(self) -> dict[str, Tensor]:
        """Those of the optional columns that these notes have."""
        return {name: values for name in OPTIONAL if (values := getattr(self, name)) is not None}

    def column(self, name: str) -> Tensor:
        """A field by name. A missing confidence is 1, and a missing velocity 80."""
        if (values := getattr(self, name)) is None:
            return torch.full_like(self.onset, OPTIONAL[name][0])
        return values

    def presence(self) -> Tensor:
        """The share of each note's sound that a fit admits: c / (c + (1 − c)²) at confidence c.

        It is 0 at 0, and near 1 for any likely note, whose partials must be subtracted in full.
        """
        if self.confidence is None:
            return torch.ones_like(self.onset)
        confidence = self.confidence.to(self.onset)
        return confidence / (confidence + (1 - confidence) ** 2)

    def equals(self, other: "Notes") -> bool:
        """Whether they are the same notes, in the same order and with the same confidence."""
        same = self.parts == other.parts and list(self) == list(other)
        return same and self.column("confidence").equal(other.column("confidence"))

    def order(self) -> Tensor:
        """The indices that sort them by onset, then offset, then pitch."""
        keys = [column.numpy(force=True) for column in (self.pitch, self.offset, self.onset)]
        return torch.from_numpy(np.lexsort(keys))

    def __len__(self) -> int:
        return len(self.onset)

    def __iter__(self) -> Iterator[Row]:
        names = (self.parts[i] for i in self.part.tolist())
        columns = (self.onset.tolist(), self.offset.tolist(), self.pitch.tolist())
        return zip(*columns, names, strict=True)

    def __getitem__(self, which: Tensor | slice) -> "Notes":
        """The notes picked by a mask or by indices. All parts stay."""
        columns = (self.onset, self.offset, self.pitch, self.part)
        onset, offset, pitch, part = (column[which] for column in columns)
        optional = {name: values[which] for name, values in self.optional().items()}
        return Notes(onset, offset, pitch, part, self.parts, **optional)

    def index(self, part: str) -> int:
        """Of the part of that name, or else of the one that has it in another case."""
        alike = [name for name in self.parts if name.casefold() == part.casefold()]
        if part not in alike and len(alike) != 1:
            raise InputError(f"has no part {part!r}, but {', '.join(map(repr, self.parts))}")
        return self.parts.index(part if part in alike else alike[0])

    def excerpt(self, start: float, end: float) -> "Notes":
        """The notes that reach between two times, uncut, with ``start`` as their time zero."""
        return self[(self.offset > start) & (self.onset < end)].shifted(-start)

    def shifted(self, seconds: float) -> "Notes":
        """The same notes, so many seconds later."""
        return replace(self, onset=self.onset + seconds, offset=self.offset + seconds)

    def seconds_with(self, others: "Notes") -> Tensor:
        """For how long each note meets notes of ``others`` within 0.7 semitones of its pitch."""
        seconds = [self.onset[:0]]
        for rows in torch.arange(len(self), device="cpu").split(1024):  # bounds the memory
            start = self.onset[rows, None].maximum(others.onset)
            end = self.offset[rows, None].minimum(others.offset)
            same = (self.pitch[rows, None] - others.pitch).abs() < SAME_PITCH
            seconds.append(((end - start).clamp(min=0) * same).sum(1))
        return torch.cat(seconds)

    def polyphony(self) -> int:
        """The largest number of notes that sound at once."""
        onset, offset = (np.sort(t.numpy(force=True)) for t in (self.onset, self.offset))
        started, ended = (times.searchsorted(onset, "right") for times in (onset, offset))
        return int((started - ended).max(initial=0))

    def check_polyphony(self) -> None:
        """Raise if more notes sound at once than a model takes, or a column is out of range."""
        _check_optional(self.optional(), len(self))
        if (count := self.polyphony()) > MAX_POLYPHONY:
            raise InputError(f"{count} notes sound at once; the limit is {MAX_POLYPHONY}")

    def check_unit(self, duration: float) -> None:
        """Raise if the times fit a recording of ``duration`` seconds only as milliseconds."""
        if not len(self):
            return
        last = float(self.offset.max())
        typical = float((self.offset - self.onset).median())
        if typical >= 10 and 10 * duration < last <= 1000 * (1.1 * duration + 0.5):
            raise InputError(
                f"the notes run to {last:g} in a recording of {duration:.2f} s: "
                "their times look like milliseconds, and must be seconds"
            )

    def check_within(self, duration: float) -> None:
        """Raise unless every note starts inside a recording of ``duration`` seconds."""
        self.check_unit(duration)
        outside = (self.onset >= duration) | (self.onset < EARLIEST_ONSET) | (self.offset <= 0)
        if outside.any():
            onset, offset, _, part = next(iter(self[outside]))
            others = int(outside.sum()) - 1
            raise InputError(
                f"the note of {part!r} from {onset:g} to {offset:g} s lies outside the recording "
                f"of {duration:.2f} s" + (f", and so do {others} more" if others else "")
            )
