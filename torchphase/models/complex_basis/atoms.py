"""The main lobes H(Ω_k − pω_1) of Eq. 4, as a sparse map between partials and a spectrogram."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchphase.dsp.linear import Linear, linear
from torchphase.score.slots import Slots

LOBE_BINS = 4


def main_lobe(fraction: Tensor) -> Tensor:
    """`hann_spectrum` at the four bins round a partial ``fraction`` of a bin above the second.

    All four share one sine, which makes this three times quicker on 60,000 partials.
    """
    below, above = 1 + fraction, 2 - fraction
    near = torch.minimum(fraction, 1 - fraction).clamp(min=1e-6) * torch.pi
    common = near.sin() / (near * torch.maximum(fraction, 1 - fraction))
    second, third = common / below, common / above
    outer = second * (1 - fraction) / (1 + below), third * fraction / (1 + above)
    return torch.stack([outer[0], second, third, outer[1]])


class Atoms:
    """Partials are ``[slots, partials, channels]``; spectrograms ``[frames * bins, channels]``."""

    def __init__(self, slots: Slots, fundamental: Tensor, channels: int) -> None:
        """``fundamental`` is ω_1 for each slot, in bins."""
        bins, device = slots.stft.bins, fundamental.device
        centre = (fundamental[:, None] * slots.ratio).clamp(1, bins - 2.001)
        second = centre.detach().floor()
        self._lobe = (main_lobe(centre - second) * slots.in_band)[..., None]
        self._square = self._lobe.square()
        self._complex_lobe = self._lobe.to(self._lobe.dtype.to_complex())
        first = second.long() + (slots.frame * bins - 1)[:, None]
        cell = first + torch.arange(LOBE_BINS, device=device)[:, None, None]
        self._entry = cell[..., None]
        if channels > 1:
            self._entry = self._entry * channels + torch.arange(channels, device=device)
        self._bag_cell = _by_partial(cell)
        self._bag_lobe = _by_partial(self._lobe)
        self._shape, self._slots = (slots.frames * bins, channels), slots

    def place(self, partials: Tensor) -> Tensor:
        """The spectrogram of complex partials."""
        return self._apply(self._place, self._pick, partials)

    def place_by_part(self, partials: Tensor) -> Tensor:
        """The same with a leading axis of parts, which the recordings of a batch share."""
        start = self._slots.expand(self._slots.note_part % self._slots.planes) * (
            self._shape[0] * self._shape[1]
        )
        entry = self._entry + start[:, None, None]
        return self._scatter(partials * self._complex_lobe, entry, self._slots.planes)

    def place_power(self, powers: Tensor) -> Tensor:
        """The power spectrogram of uncorrelated partials."""
        return self._apply(self._place_power, self._pick_power, powers)

    def pick(self, spectrogram: Tensor) -> Tensor:
        """The adjoint of `place`."""
        return self._apply(self._pick, self._place, spectrogram)

    def pick_power(self, spectrogram: Tensor) -> Tensor:
        """The adjoint of `place_power`."""
        return self._apply(self._pick_power, self._place_power, spectrogram)

    def _apply(self, apply: Linear, adjoint: Linear, values: Tensor) -> Tensor:
        return apply(values) if self._lobe.requires_grad else linear(apply, adjoint, values)

    def _place(self, partials: Tensor) -> Tensor:
        return self._scatter(partials * self._complex_lobe, self._entry, 1)[0]

    def _place_power(self, powers: Tensor) -> Tensor:
        return self._scatter(powers * self._square, self._entry, 1)[0]

    def _pick(self, spectrogram: Tensor) -> Tensor:
        picked = self._gather(torch.view_as_real(spectrogram).flatten(1), self._bag_lobe)
        return torch.view_as_complex(picked.unflatten(-1, (-1, 2)))

    def _pick_power(self, spectrogram: Tensor) -> Tensor:
        return self._gather(spectrogram, self._bag_lobe.square())

    def _scatter(self, values: Tensor, entry: Tensor, copies: int) -> Tensor:
        total = values.new_zeros(copies * self._shape[0] * self._shape[1])
        return total.scatter_add_(0, entry.flatten(), values.flatten()).view(copies, *self._shape)

    def _gather(self, rows: Tensor, weight: Tensor) -> Tensor:
        summed = embedding_bag(self._bag_cell, rows, per_sample_weights=weight, mode="sum")
        return summed.view(len(self._slots), -1, rows.shape[1])


def _by_partial(values: Tensor) -> Tensor:
    return torch.stack(values.flatten(1).unbind(), 1)
