"""A sparse support for notes: one slot for each frame in which a note may sound."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor

from torchphase.dsp import Stft, midi_to_hz
from torchphase.optim.chain import BLOCK
from torchphase.score.factors import Keys, joined, note_frames
from torchphase.score.instruments import instrument_named
from torchphase.score.layout import Layout, spans
from torchphase.score.notes import Notes

HIGHEST_BEND = 1.07
"""A fundamental stays within this ratio of its written frequency."""


class Slots(Layout):
    """Slots run note after note, so a note is a chain along the first axis of a tensor.

    The recordings of a batch follow one another, in the slots and in the frames of one spectrogram.
    A few dead slots after each round its number up for the chain solver.

    Attributes:
        notes: Those of all recordings, `joined`.
        stft: The transform whose frames they are.
        note_part: ``[notes]``, index of the part.
        recordings: How many there are.
        frames: How many frames they have together; each has as many as the longest.
        recording: ``[slots]``, index of the recording.
        note: ``[slots]``, index into ``notes``.
        plane: ``[slots]``, index of the part within its recording, below ``planes``.
        frame: ``[slots]``, index of the spectrogram's frame.
        live: ``[slots]``, 0 for dead slots and 1 for others.
        link: ``[slots]``, 1 where the slot before is of the same note.
        since_onset: ``[slots]``, seconds since the note's written onset.
        since_offset: ``[slots]``, seconds since its written offset; negative within the note.
        inside: ``[slots]``, 1 within the written note, falling towards 0 over its margins.
        nominal: ``[slots]``, the written fundamental in bins.
        centre: ``[slots]``, that fundamental in the tuning of its part.
        number: ``[partials]``, p = 1, 2, ...
        ratio: ``[slots or 1, partials]``, each partial's frequency over the fundamental's.
        stretch: ``ratio - number``, or None where that is zero.
        in_band: ``[slots, partials]``, 1 for the live partials that fit in the spectrogram.
        families: Of each part's instrument, such as ``bowed``, or empty text if none is assumed.
        presence: ``[notes]``, the share of each note's sound to admit, or None for all of it.

    `total` and `mean` go from ``[slots, ...]`` to ``[notes, ...]``, and `expand` goes back.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> fit = ComplexBasis().fit(piece.audio, 8000, piece.notes)
        >>> fit.slots.mean(fit.frequency, fit.gain).shape
        torch.Size([12])
    """

    def __init__(
        self,
        batch: Sequence[Notes],
        lengths: Sequence[int],
        stft: Stft,
        like: Tensor,
        partials: int,
        margins: tuple[float, float],
        tail: float = 0.0,
    ) -> None:
        """``lengths`` are in samples, and ``margins`` the seconds before and after each note.

        Slots go on for ``tail`` seconds more, in which ``inside`` stays at its least.
        """
        notes = joined(batch)
        self.notes = notes
        self.stft = stft
        self.recordings = len(batch)
        self.keys = Keys.of_batch(notes, len(batch))
        self.planes = len(notes.parts) // len(batch)
        self.frames = len(batch) * stft.frames(max(lengths))
        device = like.device
        lead, release = margins
        owner = notes.part // self.planes
        own_frames = torch.tensor([stft.frames(length) for length in lengths], device="cpu")
        first, count = note_frames(notes, stft, own_frames[owner], lead, release + tail)
        last = torch.tensor(list(accumulate(map(len, batch))), device="cpu") - 1
        dead = -torch.zeros_like(last).index_add_(0, owner, count) % BLOCK
        spare = torch.zeros_like(count).index_add_(0, last, dead)
        super().__init__(count, stft.frame_period, like, spare)
        note, step = spans(count + spare)
        frame = (first[note] + step) * (step < count[note])
        recording = owner[note]
        self.link = self.live * (self.step > 0)
        self.frame = (frame + recording * (self.frames // len(batch))).to(device)
        self.recording = recording.to(device)
        self.presence = None if notes.confidence is None else notes.presence().to(like)
        self.note_key = self.keys.of_note.to(device)
        self.note_part = notes.part.to(device)
        self.plane = self.expand(self.note_part % self.planes)
        self.note_frames = first, first + count
        self.key_part, self.key_pitch = self.keys.part.to(device), self.keys.pitch.to(like)
        time = frame.double() * stft.frame_period
        self.since_onset = (time - notes.onset[note]).to(like)
        self.since_offset = (time - notes.offset[note]).to(like)
        rising = ((self.since_onset + lead) / (lead + 0.02)).clamp(0.02, 1)
        self.inside = rising * (1 - self.since_offset / (release + 1e-3)).clamp(0.02, 1)
        self._shares_inside = super()._shares(self.inside)
        self.nominal = self.centre = (midi_to_hz(notes.pitch)[note] / stft.bin_width).to(like)
        self.number = torch.arange(1, partials + 1, dtype=like.dtype, device=device)
        self.ratio = self.number[None]
        self.stretch: Tensor | None = None
        self.families = [""] * len(notes.parts)
        self._voiced = self.live
        self.in_band = self._in_band()

    def _shares(self, weight: Tensor | float) -> Tensor:
        if weight is not self.inside:
            return super()._shares(weight)
        return self._shares_inside  # for speed, since most means are weighted so

    def by_recording(self, values: Tensor) -> Tensor:
        """``[recordings]``: the sum of ``[slots, ...]`` over each."""
        blocks = values.reshape(len(self) // BLOCK, -1).sum(1)
        return blocks.new_zeros(self.recordings).index_add_(0, self.recording[::BLOCK], blocks)

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        """At each slot, its recording's inner product of two ``[slots, partials, channels]``."""
        if self.recordings == 1:
            return torch.vdot(first.flatten(), second.flatten())
        return self.by_recording(first.conj() * second)[self.recording, None, None]

    def stretched(self, ratio: Tensor) -> "Slots":
        """The same slots with the partials at ``ratio[notes, partials]`` times the fundamental."""
        slots = copy.copy(self)
        slots.ratio = self.expand(ratio)
        slots.stretch = slots.ratio - self.number
        slots.in_band = slots._in_band()
        return slots

    def retuned(self, semitones: Tensor) -> "Slots":
        """The same slots with each of ``[parts]`` expected that much above its written notes."""
        slots = copy.copy(self)
        slots.centre = self.nominal * torch.exp2(self.expand(semitones[self.note_part]) / 12)
        slots.key_pitch = self.key_pitch + semitones.view(self.recordings, -1)[:, self.key_part]
        slots.keys = replace(self.keys, pitch=slots.key_pitch)
        slots.in_band = slots._in_band()
        return slots

    def in_planes(self, plane: Tensor, planes: int) -> "Slots":
        """The same slots with each note in its ``plane[notes]``, in place of its part's."""
        slots = copy.copy(self)
        slots.planes = planes
        slots.plane = self.expand(plane.to(self.plane.device))
        return slots

    def named(self) -> "Slots":
        """The same slots with the families that the names of their parts suggest."""
        slots = copy.copy(self)
        instruments = map(instrument_named, self.notes.parts)
        slots.families = [one.family if one else "" for one in instruments]
        return slots

    def only(self, parts: Tensor) -> "Slots":
        """The same slots with no partials in the parts that have 0 in ``parts``."""
        slots = copy.copy(self)
        slots._voiced = self.live * self.expand(parts[self.note_part])
        slots.in_band = slots._in_band()
        return slots

    def _in_band(self) -> Tensor:
        top = self.centre[:, None] * self.ratio * HIGHEST_BEND
        return (top < self.stft.bins - 3) * self._voiced[:, None]
