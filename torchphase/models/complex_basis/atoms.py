"""The main lobes H(Ω_k − pω_1) of Eq. 4, as a sparse map between partials and a spectrogram."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchphase.dsp.stft import HANN_ENERGY
from torchphase.score.slots import Slots

LOBE_BINS = 4


def main_lobe(fraction: Tensor) -> Tensor:
    """`hann_spectrum` at the four bins around a partial ``fraction`` of a bin above the second.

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

    def __init__(self, slots: Slots, centre: Tensor, audible: Tensor, channels: int) -> None:
        """``centre`` is each partial's frequency in bins. ``audible`` is 0 to leave one out."""
        bins, device = slots.stft.bins, centre.device
        centre = centre.clamp(1, bins - 2.001)
        second = centre.detach().floor()
        self.lobe = (main_lobe(centre - second) * audible)[..., None]
        self._square = self.lobe.square()
        self._complex_lobe = self.lobe.to(self.lobe.dtype.to_complex())
        first = second.long() + (slots.frame * bins - 1)[:, None]
        self._entry = (first + torch.arange(LOBE_BINS, device=device)[:, None, None])[..., None]
        if channels > 1:
            self._entry = self._entry * channels + torch.arange(channels, device=device)
        self._shape, self._slots = (slots.frames * bins, channels), slots

    @classmethod
    def of_notes(cls, slots: Slots, fundamental: Tensor, channels: int) -> "Atoms":
        """Of each slot's partials, where ``fundamental`` is ω_1 in bins."""
        return cls(slots, fundamental[:, None] * slots.ratio, slots.in_band, channels)

    def place(self, partials: Tensor) -> Tensor:
        """The spectrogram of complex partials."""
        return self._scatter(partials * self._complex_lobe, self._entry, 1)[0]

    def place_by_part(self, partials: Tensor) -> Tensor:
        """The same as ``[parts, channels, frames, bins]``. A batch's recordings share parts."""
        return self._by_part(partials * self._complex_lobe)

    def place_power_by_part(self, powers: Tensor) -> Tensor:
        """`place_power` likewise."""
        return self._by_part(powers * self._square)

    def place_power(self, powers: Tensor) -> Tensor:
        """The power spectrogram of uncorrelated partials."""
        return self._scatter(powers * self._square, self._entry, 1)[0]

    def amplitudes(self, spectrogram: Tensor) -> Tensor:
        """Each partial's, if it were alone: the adjoint of `place` over a lobe's energy."""
        return (self.under(spectrogram) * self._complex_lobe).sum(0) / HANN_ENERGY

    def amplitudes_by_part(self, spectrograms: Tensor) -> Tensor:
        """The same of each partial in its own part's, ``[parts, channels, frames, bins]``."""
        return (self._under_own(spectrograms) * self._complex_lobe).sum(0) / HANN_ENERGY

    def pick_power_by_part(self, spectrograms: Tensor) -> Tensor:
        """The adjoint of `place_power_by_part`."""
        return (self._under_own(spectrograms) * self._square).sum(0)

    def pick_power(self, spectrogram: Tensor) -> Tensor:
        """The adjoint of `place_power`."""
        return (self.under(spectrogram) * self._square).sum(0)

    def under(self, spectrogram: Tensor) -> Tensor:
        """The bins under each ``lobe``, ``[LOBE_BINS, slots, partials, channels]``."""
        return _gathered(spectrogram, self._entry)

    @cached_property
    def _entry_by_part(self) -> Tensor:
        slots = self._slots
        start = slots.expand(slots.note_part % slots.planes) * math.prod(self._shape)
        return self._entry + start[:, None, None]

    def _under_own(self, spectrograms: Tensor) -> Tensor:
        return _gathered(spectrograms.movedim(1, -1), self._entry_by_part)

    def _by_part(self, lobes: Tensor) -> Tensor:
        rows = self._scatter(lobes, self._entry_by_part, self._slots.planes)
        return rows.mT.unflatten(-1, (self._slots.frames, -1))

    def _scatter(self, values: Tensor, entry: Tensor, copies: int) -> Tensor:
        total = values.new_zeros(copies * math.prod(self._shape))
        return total.scatter_add_(0, entry.flatten(), values.flatten()).view(copies, *self._shape)


def _gathered(values: Tensor, entry: Tensor) -> Tensor:
    """``values.take(entry)``. For speed each of a lobe's bins is a row, which threads can share."""
    return values.flatten().expand(LOBE_BINS, -1).gather(1, entry.flatten(1)).view_as(entry)
