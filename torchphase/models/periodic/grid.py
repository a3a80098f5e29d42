"""The knots and the samples of the recordings that are fitted together."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Grid:
    """Knots every ``hop`` samples over recordings of ``lengths``. A frame runs from knot to knot.

    A signal has a row for each recording, which is zero past that recording's end.
    """

    sample_rate: float
    hop: int
    lengths: tuple[int, ...]
    device: torch.device

    @property
    def length(self) -> int:
        """Samples of the longest recording."""
        return max(self.lengths)

    @property
    def frames(self) -> int:
        return -(-self.length // self.hop)

    @property
    def period(self) -> float:
        """Seconds from knot to knot."""
        return self.hop / self.sample_rate

    @property
    def padded(self) -> int:
        """Samples of a signal in which the last knot starts a whole frame too."""
        return (self.frames + 1) * self.hop

    @cached_property
    def ends(self) -> Tensor:
        """The lengths as ``[recordings]`` on the device."""
        return torch.tensor(self.lengths, device=self.device)

    @cached_property
    def beyond(self) -> Tensor:
        """``[recordings, padded]``, True past each recording's end."""
        return torch.arange(self.padded, device=self.device) >= self.ends[:, None]

    def pad(self, signal: Tensor) -> Tensor:
        return torch.nn.functional.pad(signal, (0, self.padded - self.length))

    def cropped(self, audio: Tensor) -> Tensor:
        """``[recordings, channels, samples]`` up to `length`, and silent past each one's end."""
        return audio[..., : self.length].masked_fill(self.beyond[:, None, : self.length], 0)

    def centred(self, audio: Tensor) -> Tensor:
        """``[recordings, channels, length]`` without each channel's offset."""
        return self.cropped(audio - audio.sum(2, keepdim=True) / self.ends[:, None, None])

    def resampled(self, hop: int) -> "Grid":
        """The same knots, at the sample rate that puts ``hop`` samples between them."""
        lengths = tuple(-(-length * hop // self.hop) for length in self.lengths)
        rate = self.sample_rate * hop / self.hop
        return replace(self, sample_rate=rate, hop=hop, lengths=lengths)
