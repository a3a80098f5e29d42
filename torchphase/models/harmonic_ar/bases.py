"""The Hann bases, which cut signals into frames and add frames up to signals."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.linear import linear


def hann_basis(time: Tensor) -> Tensor:
    """The basis at ``time`` in hops from its knot."""
    return (torch.pi / 2 * time).cos().square() * (time.abs() < 1)


class Bases:
    """Those of a tile: some consecutive recordings, each with a hop of its own.

    Signals are ``[signals, recordings, samples]``, and zero past each recording's end. Frames are
    ``[signals, knots, size]`` and centred on their knots, which run recording after recording.

    Args:
        lengths: Samples of each recording.
        hops: Samples from knot to knot in each.
        knots: How many each has.
        gain: ``[size]``, by which every basis is multiplied.

    Attributes:
        knots: Those of all its recordings together.
        live: ``[recordings, samples]``, 1 within a recording and 0 after it.
    """

    def __init__(self, lengths: list[int], hops: list[int], knots: list[int], gain: Tensor) -> None:
        size = len(gain)
        device = gain.device
        self.knots = sum(knots)
        numbers = torch.tensor([lengths, hops, knots], dtype=torch.int32, device="cpu")
        length, hop, count = numbers.to(device)[..., None]
        first = count.cumsum(0, dtype=torch.int32) - count
        knot = torch.arange(self.knots, device=device)
        recording = torch.bucketize(knot, first[:, 0], right=True) - 1
        time = torch.arange(-size // 2, size // 2, dtype=gain.dtype, device=device)
        self._window = (hann_basis(time / hop) * gain).index_select(0, recording)

        self._margins = size // 2, size // 2 + max(hops)
        row = max(lengths) + sum(self._margins)
        self._start = recording * row + (knot - first[recording, 0]) * hop[recording, 0]

        # Each sample lies under the falling half of one basis and the rising half of the next.
        sample = torch.arange(max(lengths), dtype=torch.int32, device=device)
        self.live = (sample < length).to(gain)
        hops_before = (sample.double() / hop).int()  # quicker than a division of integers
        falling = (first * size + size // 2 + sample).addcmul_(hops_before, size - hop)
        self._cell = torch.stack([falling, falling + (size - hop)]).flatten()
        self._cell.clamp_(max=self._window.numel() - 1)
        self._weight = (
            self._window.flatten().index_select(0, self._cell).view(2, *self.live.shape) * self.live
        )

    def cut(self, signal: Tensor) -> Tensor:
        """The signal under each basis."""
        return linear(self._cut, self._added, signal)

    def added(self, frames: Tensor) -> Tensor:
        """The sum of the frames, each times its basis: the adjoint of `cut`."""
        return linear(self._added, lambda signal: self._cut(signal * self.live), frames)

    def _cut(self, signal: Tensor) -> Tensor:
        padded = pad(signal, self._margins).flatten(1)
        stretches = padded.unfold(1, self._window.shape[1], 1).transpose(0, 1)
        return stretches.index_select(0, self._start).transpose(0, 1).mul_(self._window)

    def _added(self, frames: Tensor) -> Tensor:
        halves = frames.flatten(1).index_select(1, self._cell).unflatten(1, self._weight.shape)
        return (halves[:, 0] * self._weight[0]).addcmul_(halves[:, 1], self._weight[1])
