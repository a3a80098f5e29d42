"""The waveforms of all components of a pass. Each costs only the segments that it spans.

A block is one hop of one component's waveform. Blocks and spectra run component after component,
with empty spectra in between, so that one inverse transform gives all blocks.
"""

import math
from collections.abc import Iterator
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchphase.dsp.phasors import least_divisor, power
from torchphase.dsp.waveform import silence
from torchphase.models.s_method.sharing import PassShares
from torchphase.models.s_method.tiles import tile_size
from torchphase.score.layout import spans

TAIL = 1e-4
"""The share of a component's energy before its start, and after its end. A free decay then ends
40 dB down, and a faint click, unlike with a threshold on the level, moves neither."""


class Waveforms:
    """The components' blocks, each in its place in the store that becomes the result."""

    def __init__(self, shares: PassShares) -> None:
        timeline = shares.timeline
        stft = timeline.segments.stft
        self._shares = shares
        self._hop = stft.hop
        self._lead = timeline.segments.margin + stft.size // 2  # samples before a recording
        self._channels = len(shares.cells.values)
        self._sizes = [
            count * self._channels * rows
            for count, rows in zip(shares.counts, timeline.rows, strict=True)
        ]
        self._recording, self._place = spans(shares.spans.new_tensor(shares.counts))
        first, last = shares.spans.unbind(1)
        self._count = last - first + stft.size // stft.hop
        self._component, step = spans(self._count)
        self._step = first[self._component] + step
        bases = [0, *accumulate(self._sizes[:-1])]
        numbers = step.new_tensor([timeline.starts, timeline.rows, timeline.lengths, bases])
        recording = self._recording[self._component]
        start, self._rows, self._length, self._base = numbers[:, recording]
        self._scale = shares.scale[recording, None]

        like = shares.cells.values if timeline.segments.two_sided else shares.cells.values.real
        self._store = _silence(like, sum(self._sizes), stft.hop)
        self._sum = like.new_zeros(self._channels, sum(timeline.rows), stft.hop)
        self._address = self._addresses(self._place)
        row = start + self._step
        norms = [like.real.new_zeros(self._channels, 0)]
        for own, blocks in self._tiles():
            norms.append(torch.linalg.vector_norm(blocks, dim=2))
            blocks = blocks * self._scale[own]
            self._store.index_copy_(0, self._address[:, own].flatten(), blocks.flatten(0, 1))
            self._sum.index_add_(1, row[own], blocks)
        self._norms = torch.cat(norms, 1)

    def components(self) -> list[Tensor]:
        """``[components, channels, samples]`` of each recording."""
        timeline = self._shares.timeline
        each = self._store.split(self._sizes), self._shares.counts, timeline.rows, timeline.lengths
        return [
            own.view(count, self._channels, rows * self._hop).narrow(2, self._lead, length)
            for own, count, rows, length in zip(*each, strict=True)
        ]

    def sums(self) -> list[Tensor]:
        """``[channels, samples]``: the sum of each recording's components."""
        timeline = self._shares.timeline
        return [
            self._sum.flatten(1).narrow(1, start * self._hop + self._lead, length)
            for start, length in zip(timeline.starts, timeline.lengths, strict=True)
        ]

    def measures(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each one's first sample that sounds, the one after its last, and its energy."""
        sample = self._step * self._hop - self._lead
        cut = ((sample < 0) | (sample + self._hop > self._length)).nonzero()[:, 0]
        uncut = self._norms.double().square().sum(0)
        in_block = uncut.index_copy(0, cut, self._squares(cut).sum(1).double())
        energy = in_block.new_zeros(len(self._count)).index_add(0, self._component, in_block)

        # The running share of the energy finds the block, and that block's squares the sample.
        total = energy.detach() + least_divisor(energy)
        share = in_block.detach() / total[self._component]
        so_far = share.cumsum(0)
        before = so_far - share
        last = self._count.cumsum(0) - 1
        first = last - self._count + 1
        goal = torch.stack([before[first] + TAIL, before[first] + 1 - TAIL])
        block = torch.searchsorted(so_far, goal).clamp(first, last)
        missing = (goal - before[block]) * total
        within = (self._squares(block).cumsum(2) < missing[..., None]).sum(2)
        found = sample[block] + within.clamp(max=self._hop - 1)
        start, end = found.clamp(min=0).minimum(self._length[block] - 1).double()
        return start, end + 1, energy * self._shares.scale[self._recording].double().square()

    def reorder(self, order: Tensor) -> None:
        """Put component ``order[i]`` in place i. Only those that move are copied."""
        place = self._place[order.argsort()]
        moved = (place != self._place)[self._component].nonzero()[:, 0]
        address = self._addresses(place)
        old, new = (each[:, moved].flatten() for each in (self._address, address))
        blocks = self._store.index_select(0, old)
        self._store.index_fill_(0, old, 0).index_copy_(0, new, blocks)
        self._place = place
        self._address = address

    def _addresses(self, place: Tensor) -> Tensor:
        """``[channels, blocks]``: rows of the store, with the components in those places."""
        channel = torch.arange(self._channels, device=place.device)[:, None]
        signal = place[self._component] * self._channels + channel
        return self._base + signal * self._rows + self._step

    def _squares(self, block: Tensor) -> Tensor:
        """``[..., hop]``: their squares over the scale's, which are 0 outside the recording."""
        values = self._store[self._address[:, block]] / self._scale[block]
        time = torch.arange(self._hop, device=block.device)
        start = (self._lead - self._step[block] * self._hop)[..., None]
        inside = (time >= start) & (time < start + self._length[block][..., None])
        return power(values).sum(0) * inside

    def _tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """Whole components at a time: which blocks, and those as ``[channels, blocks, hop]``."""
        segments = self._shares.timeline.segments
        bins = segments.bins
        target, values = self._owned_cells()
        room = tile_size(values, self._channels * segments.stft.size)
        edges = _tile_edges(self._count.tolist(), room)
        bounds = torch.searchsorted(target, target.new_tensor(edges) * bins).tolist()
        for (start, end), cells in zip(pairwise(edges), pairwise(bounds), strict=True):
            spectra = values.new_zeros(self._channels, (end - start) * bins)
            own = slice(*cells)
            spectra.index_copy_(1, target[own] - start * bins, values[:, own])
            signal = segments.inverse(spectra.view(self._channels, -1, bins))
            yield slice(start, end), signal.unflatten(1, (-1, self._hop))[:, : end - start]

    def _owned_cells(self) -> tuple[Tensor, Tensor]:
        """Where the owned cells go in ``[blocks, bins]``, in rising order, and their values."""
        shares = self._shares
        timeline = shares.timeline
        cells = shares.cells
        step = timeline.step[cells.segment]
        origin = self._count.cumsum(0) - self._count - shares.spans[:, 0]
        block = origin[shares.component] + step
        target, order = (block * timeline.segments.bins + cells.bin).sort()
        return target, cells.values.index_select(1, order) * timeline.segments.synthesis_gain


def _tile_edges(counts: list[int], room: int) -> list[int]:
    """Running sums of ``counts`` that lie up to ``room`` apart, unless one count is larger."""
    edges = [0]
    for end in accumulate(counts):
        if len(edges) > 1 and end - edges[-2] <= room:
            edges.pop()
        edges.append(end)
    return edges


def _silence(like: Tensor, *shape: int) -> Tensor:
    if not math.prod(shape):  # empty, but with a gradient of zero
        return like[:, :0].reshape(shape).clone()
    return silence(like, *shape)
