"""The ragged axis on which every model keeps its notes' frames."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchphase.dsp.linear import Linear, linear


class Layout:
    """A slot is one frame of one note. Slots run note after note, and in order of time in each.

    Attributes:
        note: ``[slots]``, index of the note.
        step: ``[slots]``, frames since the note's first.
        start: ``[notes]``, each note's first slot.
        count: ``[notes]``, how many live slots each has, as floats.
        live: ``[slots]``, 0 for the spare slots that follow a note, and 1 for others.
        period: Seconds from frame to frame.
    """

    def __init__(self, count: Tensor, period: float, like: Tensor, spare: Tensor | int = 0) -> None:
        """``count`` and ``spare`` are ``[notes]`` on the CPU; ``like`` gives type and device."""
        note, step = spans(count + spare)
        self.note = note.to(like.device)
        self.step = step.to(like.device)
        self.period = period
        self.start = ((count + spare).cumsum(0) - count - spare).to(like.device)
        self.count = count.to(like)
        self.live = (step < count[note]).to(like)
        self._index = torch.arange(len(note), device=like.device)
        self._kernels: dict[int, list[Linear]] = {}

    def __len__(self) -> int:
        return len(self.note)

    def of_note(self, index: int) -> Tensor:
        """The indices of one note's slots."""
        return ((self.note == index) & (self.live > 0)).nonzero()[:, 0]

    def total(self, values: Tensor) -> Tensor:
        """Sum ``[slots, ...]`` over each note."""
        return values.new_zeros(len(self.count), *values.shape[1:]).index_add_(0, self.note, values)

    def mean(self, values: Tensor, weight: Tensor | float = 1.0) -> Tensor:
        """Weighted mean of ``[slots, ...]`` over each note."""
        share = self._shares(weight)
        if values.requires_grad or share.requires_grad or values.dtype.to_real() != share.dtype:
            return self.total(values * share.view(-1, *[1] * (values.dim() - 1)))
        # For speed, the same as one kernel, whose backward pass would be slow.
        rows = values.resolve_conj().contiguous().view(len(self), -1).view(share.dtype)
        means = embedding_bag(self._index, rows, self.start, per_sample_weights=share, mode="sum")
        return means.view(values.dtype).view(-1, *values.shape[1:])

    def _shares(self, weight: Tensor | float) -> Tensor:
        """The weights over each note's sum of them."""
        weight = weight * self.live + 1e-20
        return weight / self.expand(self.total(weight))

    def expand(self, values: Tensor) -> Tensor:
        """Repeat ``[notes, ...]`` for each slot."""
        return values.index_select(0, self.note)

    def running_sum(self, steps: Tensor) -> Tensor:
        """The sum of ``[slots]`` since each note's first slot, in float64."""
        total = steps.double().cumsum(0)
        return total - self.expand(total[self.start])

    def smooth(self, values: Tensor, seconds: float) -> Tensor:
        """Hann-weighted mean of real ``[slots, ...]`` over neighbouring frames of the same note."""
        there, back = self._kernel(round(seconds / self.period / 2))
        return linear(there, back, values.reshape(len(self), -1).contiguous()).view(values.shape)

    def _kernel(self, reach: int) -> list[Linear]:
        """The smoothing and its adjoint."""
        if reach not in self._kernels:
            shift = torch.arange(-reach, reach + 1, device=self.note.device)
            index = self._index[:, None] + shift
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


def spans(count: Tensor) -> tuple[Tensor, Tensor]:
    """For spans of ``count`` entries, one after another: each entry's span, and its place there."""
    span = torch.repeat_interleave(count)
    return span, torch.arange(len(span), device=span.device) - (count.cumsum(0) - count)[span]
