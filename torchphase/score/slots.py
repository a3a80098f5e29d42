"""A sparse support for notes: one slot for each frame in which a note may sound."""

import copy
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchphase.dsp import Stft, midi_to_hz
from torchphase.dsp.linear import Linear, linear
from torchphase.optim.chain import BLOCK
from torchphase.score.factors import Keys, joined, note_frames
from torchphase.score.notes import Notes

HIGHEST_BEND = 1.07
"""A fundamental stays within this ratio of its written frequency."""


class Slots:
    """Slots run note after note, so a note is a chain along the first axis of a tensor.

    The recordings of a batch follow one another, in the slots and in the frames of one spectrogram.
    A few dead slots after each round its number up for the chain solver.

    Attributes:
        notes: Those of all recordings, `joined`.
        recordings: How many there are.
        frames: How many frames they have together; each has as many as the longest.
        recording: ``[slots]``, index of the recording.
        note: ``[slots]``, index into ``notes``.
        frame: ``[slots]``, index of the spectrogram's frame.
        live: ``[slots]``, 0 for dead slots and 1 for others.
        link: ``[slots]``, 1 where the slot before is of the same note.
        since_onset: ``[slots]``, seconds since the note's written onset.
        since_offset: ``[slots]``, seconds since its written offset; negative within the note.
        inside: ``[slots]``, 1 within the written note, falling towards 0 over its margins.
        nominal: ``[slots]``, the written fundamental in bins.
        number: ``[partials]``, p = 1, 2, ...
        ratio: ``[slots or 1, partials]``, each partial's frequency over the fundamental's.
        stretch: ``ratio - number``, or None where that is zero.
        in_band: ``[slots, partials]``, 1 for the live partials that fit in the spectrogram.
    """

    def __init__(
        self,
        batch: Sequence[Notes],
        lengths: Sequence[int],
        stft: Stft,
        like: Tensor,
        partials: int,
        margins: tuple[float, float],
    ) -> None:
        """``lengths`` are in samples, and ``margins`` the seconds before and after each note."""
        self.notes, self.stft, self.recordings = (notes := joined(batch)), stft, len(batch)
        self.keys, self.planes = Keys.of_batch(notes, len(batch)), len(notes.parts) // len(batch)
        self.frames, device = len(batch) * stft.frames(max(lengths)), like.device
        (lead, release), owner = margins, notes.part // self.planes
        own_frames = torch.tensor([stft.frames(length) for length in lengths], device="cpu")
        first, count = note_frames(notes, stft, own_frames[owner], lead, release)
        last = torch.tensor(list(accumulate(map(len, batch))), device="cpu") - 1
        dead = -torch.zeros_like(last).index_add_(0, owner, count) % BLOCK
        room = count.index_add(0, last, dead)
        note, start = torch.repeat_interleave(room), room.cumsum(0) - room
        step = torch.arange(len(note), device="cpu") - start[note]
        live = step < count[note]
        self.live, self.link = live.to(like), (live & (step > 0)).to(like)
        frame, recording = (first[note] + step) * live, owner[note]
        self.frame = (frame + recording * (self.frames // len(batch))).to(device)
        self.note, self.start = note.to(device), start.to(device)
        self.recording, self.count = recording.to(device), count.to(like)
        self.note_key, self.note_part = self.keys.of_note.to(device), notes.part.to(device)
        self.key_part, self.key_pitch = self.keys.part.to(device), self.keys.pitch.to(like)
        time = frame.double() * stft.frame_period
        self.since_onset = (time - notes.onset[note]).to(like)
        self.since_offset = (time - notes.offset[note]).to(like)
        rising = ((self.since_onset + lead) / (lead + 0.02)).clamp(0.02, 1)
        self.inside = rising * (1 - self.since_offset / (release + 1e-3)).clamp(0.02, 1)
        self.nominal = (midi_to_hz(notes.pitch)[note] / stft.bin_width).to(like)
        self.number = torch.arange(1, partials + 1, dtype=like.dtype, device=device)
        self.ratio, self.stretch = self.number[None], cast(Tensor | None, None)
        self.in_band = self._in_band()
        self._kernels: dict[int, list[Linear]] = {}

    def __len__(self) -> int:
        return len(self.note)

    def of_note(self, index: int) -> Tensor:
        """The indices of one note's slots."""
        return ((self.note == index) & (self.live > 0)).nonzero()[:, 0]

    def total(self, values: Tensor) -> Tensor:
        """Sum ``[slots, ...]`` over each note."""
        return values.new_zeros(len(self.notes), *values.shape[1:]).index_add_(0, self.note, values)

    def mean(self, values: Tensor, weight: Tensor) -> Tensor:
        """Weighted mean of ``[slots, ...]`` over each note."""
        weight = weight * self.live + 1e-20
        weight = weight / self.expand(self.total(weight))
        plain = not (values.requires_grad or weight.requires_grad)
        if not (plain and values.dim() > 1 and values.dtype.to_real() == weight.dtype):
            return self.total(values * weight.view(-1, *[1] * (values.dim() - 1)))
        rows = values.reshape(len(self), -1).resolve_conj().contiguous().view(weight.dtype)
        index = torch.arange(len(self), device=rows.device)  # one pass, but slow backwards
        means = embedding_bag(index, rows, self.start, per_sample_weights=weight, mode="sum")
        return means.view(values.dtype).view(-1, *values.shape[1:])

    def expand(self, values: Tensor) -> Tensor:
        """Repeat ``[notes, ...]`` for each slot."""
        return values.index_select(0, self.note)

    def by_recording(self, values: Tensor) -> Tensor:
        """``[recordings]``: the sum of ``[slots, ...]`` over each."""
        blocks = values.reshape(len(self) // BLOCK, -1).sum(1)
        return blocks.new_zeros(self.recordings).index_add_(0, self.recording[::BLOCK], blocks)

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        """At each slot, its recording's inner product of two ``[slots, partials, channels]``."""
        if self.recordings == 1:
            return torch.vdot(first.flatten(), second.flatten())
        return self.by_recording(first.conj() * second)[self.recording, None, None]

    def running_sum(self, steps: Tensor) -> Tensor:
        """The sum of ``[slots]`` since each note's first slot, in float64."""
        total = steps.double().cumsum(0)
        return total - self.expand(total[self.start])

    def smooth(self, values: Tensor, seconds: float) -> Tensor:
        """Hann-weighted mean of real ``[slots, ...]`` over neighbouring frames of the same note."""
        there, back = self._kernel(round(seconds / self.stft.frame_period / 2))
        return linear(there, back, values.reshape(len(self), -1).contiguous()).view(values.shape)

    def stretched(self, ratio: Tensor) -> "Slots":
        """The same slots with the partials at ``ratio[notes, partials]`` times the fundamental."""
        slots = copy.copy(self)
        slots.ratio = self.expand(ratio)
        slots.stretch = slots.ratio - self.number
        slots.in_band = slots._in_band()
        return slots

    def _in_band(self) -> Tensor:
        top = self.nominal[:, None] * self.ratio * HIGHEST_BEND
        return (top < self.stft.bins - 3) * self.live[:, None]

    def _kernel(self, reach: int) -> list[Linear]:
        """The smoothing and its adjoint."""
        if reach not in self._kernels:
            shift = torch.arange(-reach, reach + 1, device=self.note.device)
            index = torch.arange(len(self), device=shift.device)[:, None] + shift
            index, exists = index.clamp(0, len(self) - 1), (index >= 0) & (index < len(self))
            window = torch.cos(shift.to(self.live) * (torch.pi / 2 / (reach + 1))).square()
            same = exists & (self.note[index] == self.note[:, None])
            weight = window * same * self.live[index] + 1e-12 * same
            weight = weight / weight.sum(1, keepdim=True)
            self._kernels[reach] = [
                partial(embedding_bag, index, per_sample_weights=each, mode="sum")
                for each in (weight, weight.flip(1).gather(0, index) * same)
            ]
        return self._kernels[reach]
