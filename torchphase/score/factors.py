"""Score-informed KL-NMF on a magnitude spectrogram: the ``nmf`` model's core, and a start."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchphase.dsp import Stft, midi_to_hz
from torchphase.dsp.masks import masked
from torchphase.dsp.tuning import detuning
from torchphase.score.notes import Notes

TUNING_WIDTH = 0.03
"""A partial may lie this far from its written frequency, as a ratio: half a semitone."""

ABSENT = 1e-3
"""A note of less presence counts for nothing in what is decided by yes or no."""

FLOOR = 1e-9
"""Added to the model of a spectrogram of audio whose peak is 1."""


@dataclass(frozen=True)
class Keys:
    """The distinct (part, pitch) pairs of some notes, sorted, as CPU tensors.

    For a batch, ``pitch`` is ``[recordings, keys]`` and ``of_note`` indexes it flattened. All
    recordings then have as many keys for their n-th part, and those that they do not need are idle.
    """

    part: Tensor
    pitch: Tensor
    of_note: Tensor
    per_part: list[int]

    @classmethod
    def of(cls, notes: Notes) -> "Keys":
        weight = note_weights(notes)
        # Counted from the part's own tuning, or a quarter tone off, neighbours would share a key.
        step = (notes.pitch - part_detunings(notes, weight)[notes.part]).round().clamp(0, 127)
        codes, of_note = (notes.part * 128 + step.long()).unique(return_inverse=True)
        pitch = of_note.bincount(weight * notes.pitch.detach()) / of_note.bincount(weight.double())
        part = codes // 128
        return cls(part, pitch, of_note, part.bincount(minlength=len(notes.parts)).tolist())

    @classmethod
    def of_batch(cls, notes: Notes, recordings: int) -> "Keys":
        """Of `joined` notes."""
        return cls.of(notes).by_recording(recordings)

    def by_recording(self, recordings: int) -> "Keys":
        """Those of `joined` notes, laid out as a batch's."""
        planes = len(self.per_part) // recordings
        counts = torch.tensor(self.per_part, device="cpu")
        most = counts.view(recordings, planes).amax(0)
        rank = torch.arange(len(self.part), device="cpu") - (counts.cumsum(0) - counts)[self.part]
        part = torch.repeat_interleave(most)
        place = self.part // planes * len(part) + (most.cumsum(0) - most)[self.part % planes] + rank
        pitch = self.pitch.new_full((recordings * len(part),), 60).index_put_((place,), self.pitch)
        return Keys(part, pitch.view(recordings, -1), place[self.of_note], most.tolist())


def note_weights(notes: Notes) -> Tensor:
    """1, but next to nothing for absent notes, which so count in a mean only among themselves."""
    return (notes.presence() > ABSENT) + 1e-12


def part_detunings(notes: Notes, weight: Tensor) -> Tensor:
    """``[parts]``: the `detuning` of each part's written pitches."""
    own = notes.part == torch.arange(len(notes.parts), device="cpu")[:, None]
    return detuning(notes.pitch, weight * own, -1)


def without_absent(notes: Notes) -> Notes:
    """Those whose presence is above `ABSENT`."""
    return notes if notes.confidence is None else notes[notes.presence() > ABSENT]


def joined(batch: Sequence[Notes]) -> Notes:
    """Several recordings' notes at their own times. Each gets as many parts as any has."""
    planes = max(len(notes.parts) for notes in batch)
    columns = [(n.onset, n.offset, n.pitch, n.part) for n in batch]
    onset, offset, pitch, part = (torch.cat(column) for column in zip(*columns, strict=True))
    recording = torch.repeat_interleave(torch.tensor([len(n) for n in batch], device="cpu"))
    names = [name for n in batch for name in (*n.parts, *[""] * (planes - len(n.parts)))]
    weighed = any(notes.confidence is not None for notes in batch)
    confidence = torch.cat([n.column("confidence").to(onset) for n in batch]) if weighed else None
    return Notes(onset, offset, pitch, part + planes * recording, tuple(names), confidence)


@dataclass(frozen=True)
class Factors:
    """Magnitudes ``[channels, frames, bins]`` as ``activations @ templates``.

    Attributes:
        activations: ``[..., frames, keys]``, shared by the channels.
        templates: ``[..., channels, keys, bins]``. The leading axis, if any, is of recordings.
        keys: The part and pitch of each template.
        presence: Of the notes, shaped as ``activations``, or None if all are certain.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> fit = ComplexBasis().fit(piece.audio, 8000, piece.notes)
        >>> fit.factors.total().shape == (1, *fit.spectrogram.shape)
        True
    """

    activations: Tensor
    templates: Tensor
    keys: Keys
    presence: Tensor | None = field(default=None, kw_only=True)

    def total(self) -> Tensor:
        """The magnitudes of all parts together."""
        return self.activations.unsqueeze(-3) @ self.templates

    def by_part(self) -> Tensor:
        """``[parts, ..., channels, frames, bins]``."""
        sizes = self.keys.per_part
        shared = self.activations.unsqueeze(-3)
        pairs = zip(shared.split(sizes, -1), self.templates.split(sizes, -2), strict=True)
        return torch.stack([activations @ templates for activations, templates in pairs])

    def presence_by_key(self) -> Tensor:
        """``[..., 1, keys]``: the mean of ``presence`` over the frames, by how much sounds."""
        weight = self.activations + FLOOR**2
        return masked(weight, self.presence).sum(-2, keepdim=True) / weight.sum(-2, keepdim=True)

    def presence_by_part(self) -> Tensor:
        """Its mean over each part's keys in each bin, shaped as `by_part`; 1 where none sounds."""
        present = replace(self, activations=masked(self.activations, self.presence))
        return (present.by_part() + FLOOR) / (self.by_part() + FLOOR)

    def with_new_activations(self, target: Tensor, step: Tensor | float = 1.0) -> Self:
        """One multiplicative update (Lee and Seung, 2001), which cannot raise the divergence.

        A ``step`` below 1 goes only that share of the way.
        """
        ratio = target / self.total().add_(FLOOR)
        norm = self.templates.sum((-3, -1)).unsqueeze(-2) + FLOOR
        gain = (ratio @ self.templates.mT).sum(-3) / norm
        return replace(self, activations=_flushed(self.activations * (gain + FLOOR**2) ** step))

    def with_new_templates(self, target: Tensor) -> Self:
        """The same update of the templates."""
        ratio = target / self.total().add_(FLOOR)
        shared = self.activations.unsqueeze(-3).mT
        gain = shared @ ratio / (shared.sum(-1, keepdim=True) + FLOOR)
        return replace(self, templates=_flushed(self.templates * gain))


def _flushed(values: Tensor) -> Tensor:
    """Entries that decay towards zero would pass through denormals, which are very slow."""
    return torch.nn.functional.threshold(values, 1e-15, 0.0)


def harmonic_templates(
    keys: Keys, stft: Stft, like: Tensor, between: float | Tensor, bins: Tensor | None = None
) -> Tensor:
    """Combs that fall as 1/p, ``[..., keys, bins]``, with ``between`` times that in the gaps."""
    fundamental = (midi_to_hz(keys.pitch) / stft.bin_width).to(like)[..., None]
    if bins is None:
        bins = torch.arange(stft.bins, dtype=like.dtype, device=like.device)
    number = (bins / fundamental).round().clamp(min=1)
    centre = number * fundamental
    return (((bins - centre).abs() <= TUNING_WIDTH * centre + 2) + between) / number


def note_frames(
    notes: Notes, stft: Stft, frames: int | Tensor, lead: float, release: float
) -> Tensor:
    """``[2, notes]``: each note's first frame and its number of frames, which is at least 1."""
    first = ((notes.onset - lead) / stft.frame_period).ceil().clamp(min=0).clamp(max=frames - 1)
    last = ((notes.offset + release) / stft.frame_period).floor().clamp(max=frames - 1)
    return torch.stack([first, (last - first + 1).clamp(min=1)]).long()


def piano_roll(notes: Notes, keys: Keys, spans: Tensor, frames: int) -> Tensor:
    """``[frames, keys]`` on the CPU: 1 where `note_frames` lets a key sound."""
    first, count = spans
    edges = notes.onset.new_zeros(frames + 1, keys.pitch.numel())
    edges.index_put_((first, keys.of_note), torch.ones_like(notes.onset), accumulate=True)
    edges.index_put_((first + count, keys.of_note), -torch.ones_like(notes.onset), accumulate=True)
    return edges.cumsum(0)[:-1].clamp(max=1)
