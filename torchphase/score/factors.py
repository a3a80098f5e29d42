"""Score-informed KL-NMF on a magnitude spectrogram: the ``nmf`` model's core, and a start."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchphase.dsp import Stft, midi_to_hz
from torchphase.score.notes import Notes

TUNING_WIDTH = 0.03
"""A partial may lie this far from its written frequency, as a ratio: half a semitone."""

FLOOR = 1e-9
"""Added to the model of a spectrogram of audio whose peak is 1."""


@dataclass(frozen=True)
class Keys:
    """The distinct (part, pitch) pairs of some notes, sorted, as CPU tensors."""

    part: Tensor
    pitch: Tensor
    of_note: Tensor
    per_part: list[int]

    @classmethod
    def of(cls, notes: Notes) -> "Keys":
        codes, of_note = (notes.part * 128 + notes.pitch.round().long()).unique(return_inverse=True)
        pitch = notes.pitch.new_zeros(len(codes))
        pitch.scatter_reduce_(0, of_note, notes.pitch, "mean", include_self=False)
        part = codes // 128
        return cls(part, pitch, of_note, part.bincount(minlength=len(notes.parts)).tolist())


@dataclass(frozen=True)
class Factors:
    """Magnitudes ``[channels, frames, bins]`` as ``activations @ templates``.

    Attributes:
        activations: ``[frames, keys]``, shared by the channels.
        templates: ``[channels, keys, bins]``.
        keys: The part and pitch of each template.
    """

    activations: Tensor
    templates: Tensor
    keys: Keys

    def total(self) -> Tensor:
        return self.activations @ self.templates

    def by_part(self) -> Tensor:
        """``[parts, channels, frames, bins]``."""
        sizes = self.keys.per_part
        pairs = zip(self.activations.split(sizes, 1), self.templates.split(sizes, 1), strict=True)
        return torch.stack([activations @ templates for activations, templates in pairs])

    def with_new_activations(self, target: Tensor, step: Tensor | float = 1.0) -> Self:
        """One multiplicative update (Lee and Seung, 2001), which cannot raise the divergence.

        A ``step`` below 1 goes only that share of the way.
        """
        ratio = target / self.total().add_(FLOOR)
        gain = (ratio @ self.templates.mT).sum(0) / (self.templates.sum((0, 2)) + FLOOR)
        return replace(self, activations=_flushed(self.activations * (gain + FLOOR**2) ** step))

    def with_new_templates(self, target: Tensor) -> Self:
        ratio = target / self.total().add_(FLOOR)
        gain = self.activations.T @ ratio / (self.activations.sum(0)[:, None] + FLOOR)
        return replace(self, templates=_flushed(self.templates * gain))


def _flushed(values: Tensor) -> Tensor:
    """Entries that decay towards zero would pass through denormals, which are very slow."""
    return torch.nn.functional.threshold(values, 1e-15, 0.0)


def harmonic_templates(
    keys: Keys, stft: Stft, like: Tensor, between: float | Tensor, bins: Tensor | None = None
) -> Tensor:
    """Combs that fall as 1/p, ``[keys, bins]``, with ``between`` times that level in the gaps."""
    fundamental = (midi_to_hz(keys.pitch) / stft.bin_width).to(like)[:, None]
    if bins is None:
        bins = torch.arange(stft.bins, dtype=like.dtype, device=like.device)
    number = (bins / fundamental).round().clamp(min=1)
    centre = number * fundamental
    return (((bins - centre).abs() <= TUNING_WIDTH * centre + 2) + between) / number


def note_frames(notes: Notes, stft: Stft, frames: int, lead: float, release: float) -> Tensor:
    """``[2, notes]``: each note's first frame and its number of frames, which is at least 1."""
    first = ((notes.onset - lead) / stft.frame_period).ceil().clamp(0, frames - 1)
    last = ((notes.offset + release) / stft.frame_period).floor().clamp(max=frames - 1)
    return torch.stack([first, (last - first + 1).clamp(min=1)]).long()


def piano_roll(notes: Notes, keys: Keys, spans: Tensor, frames: int) -> Tensor:
    """``[frames, keys]`` on the CPU: 1 where `note_frames` lets a key sound."""
    first, count = spans
    edges = notes.onset.new_zeros(frames + 1, len(keys.part))
    edges.index_put_((first, keys.of_note), torch.ones_like(notes.onset), accumulate=True)
    edges.index_put_((first + count, keys.of_note), -torch.ones_like(notes.onset), accumulate=True)
    return edges.cumsum(0)[:-1].clamp(max=1)
