"""The main lobes H(Ω_k − pω_1) of Eq. 4, as a sparse map between partials and a spectrogram."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchphase.dsp.linear import Linear, linear
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.score.slots import Slots

LOBE_BINS = 4


def main_lobe(fraction: Tensor) -> Tensor:
    """`hann_spectrum` at the four bins around a partial ``fraction`` of a bin above the second.

    All four share one sine, which makes this three times quicker on 60,000 partials.
    """
    rest = 1 - fraction
    near = torch.minimum(fraction, rest).clamp(min=1e-6) * torch.pi
    common = near.sin() / (near * torch.maximum(fraction, rest))
    second = common / (1 + fraction)
    third = common / (1 + rest)
    first = second * rest / (2 + fraction)
    fourth = third * fraction / (2 + rest)
    return torch.stack([first, second, third, fourth])


class Atoms:
    """Partials are ``[slots, partials, channels]``; spectrograms ``[channels, frames, bins]``."""

    def __init__(self, lobe: Tensor, entries: "_Entries") -> None:
        """``lobe`` is ``[LOBE_BINS, slots, partials]``."""
        self._lobe = lobe
        self._entries = entries

    @classmethod
    def at(cls, slots: Slots, centre: Tensor, audible: Tensor, channels: int) -> "Atoms":
        """``centre`` is each partial's frequency in bins. ``audible`` is 0 to leave one out."""
        bins = slots.stft.bins
        centre = centre.clamp(1, bins - 2.001)
        second = centre.detach().floor()
        first = (second.long() - 1).add_(slots.frame[:, None], alpha=bins)
        entries = _Entries(first, (channels, slots.frames, bins))
        return cls(main_lobe(centre - second) * audible, entries)

    @classmethod
    def of_notes(cls, slots: Slots, fundamental: Tensor, channels: int) -> "Atoms":
        """Of each slot's partials, where ``fundamental`` is ω_1 in bins."""
        return cls.at(slots, fundamental[:, None] * slots.ratio, slots.in_band, channels)

    def apart(self, slots: Slots) -> "Atoms":
        """The same with each note in its plane of ``[channels, planes, frames, bins]``."""
        channels, frames, bins = self._entries.shape
        first = self._entries.first.add(slots.plane[:, None], alpha=frames * bins)
        return Atoms(self._lobe, _Entries(first, (channels, slots.planes, frames, bins)))

    def place(self, partials: Tensor) -> Tensor:
        """The spectrogram of complex partials."""
        return self._applied(self._spread, self._summed, partials)

    def pick(self, spectrogram: Tensor) -> Tensor:
        """The adjoint of `place`: the bins under each lobe, weighted by it and summed."""
        return self._applied(self._summed, self._spread, spectrogram)

    def amplitudes(self, spectrogram: Tensor) -> Tensor:
        """Each partial's, if it were alone."""
        return self.pick(spectrogram) * (1 / HANN_ENERGY)

    @cached_property
    def squared(self) -> "Atoms":
        """The same map between the powers of uncorrelated partials and a power spectrogram."""
        return Atoms(self._lobe.square(), self._entries)

    def share(self, claim: Tensor, total: Tensor) -> Tensor:
        """How much of the power ``total`` under each lobe is that partial's ``claim``."""
        return (claim * self.squared.pick(total.reciprocal()) / HANN_ENERGY).clamp(1e-6, 1)

    def _applied(self, apply: Linear, adjoint: Linear, values: Tensor) -> Tensor:
        return apply(values) if self._lobe.requires_grad else linear(apply, adjoint, values)

    def _spread(self, partials: Tensor) -> Tensor:
        shape = self._entries.shape
        lobe = self._complex_lobe if partials.is_complex() else self._lobe
        values = (partials.movedim(2, 0)[:, None].contiguous() * lobe).flatten(1)
        total = values.new_zeros(shape)
        total.view(shape[0], -1).scatter_add_(1, self._entries.by_channel, values)
        return total

    def _summed(self, spectrogram: Tensor) -> Tensor:
        index = self._entries.by_partial
        weight = self._lobe_by_partial
        channels = spectrogram.flatten(1)
        rows = torch.stack(channels.unbind(), 1) if len(channels) > 1 else channels.reshape(-1, 1)
        if weight.requires_grad:
            under = rows.index_select(0, index.flatten()).unflatten(0, index.shape)
            sums = (under * weight[..., None]).sum(1)
        else:  # for speed, the same as one kernel, which takes complex numbers as pairs
            pairs = rows.resolve_conj().contiguous().view(weight.dtype)
            sums = embedding_bag(index, pairs, per_sample_weights=weight, mode="sum")
            sums = sums.view(rows.dtype)
        return sums.unflatten(0, self._lobe.shape[1:])

    @cached_property
    def _complex_lobe(self) -> Tensor:
        return self._lobe.to(self._lobe.dtype.to_complex())

    @cached_property
    def _lobe_by_partial(self) -> Tensor:
        return torch.stack(self._lobe.flatten(1).unbind(), 1)


@dataclass(frozen=True)
class _Entries:
    """Where the lobes lie in a spectrogram of that shape, counted through all of its frames."""

    first: Tensor
    shape: tuple[int, ...]

    @cached_property
    def by_channel(self) -> Tensor:
        """``[channels, LOBE_BINS * slots * partials]``, into each flattened channel."""
        bins = torch.arange(LOBE_BINS, device=self.first.device)
        return (self.first + bins[:, None, None]).flatten().expand(self.shape[0], -1)

    @cached_property
    def by_partial(self) -> Tensor:
        """``[slots * partials, LOBE_BINS]``, into each flattened channel."""
        first = self.first.int() if math.prod(self.shape[1:]) < 2**31 else self.first
        return first.view(-1, 1) + torch.arange(LOBE_BINS, dtype=first.dtype, device=first.device)
