"""Each recording's components with their measures, by falling energy."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchphase.dsp.phasors import least_divisor, power
from torchphase.models.s_method.sharing import PassShares
from torchphase.models.s_method.waveforms import Waveforms


class Measured(NamedTuple):
    """A `Decomposition` without its fit."""

    components: Tensor
    residual: Tensor
    start: Tensor
    end: Tensor
    frequency: Tensor
    energy: Tensor


def measured(signals: Sequence[Tensor], shares: PassShares) -> tuple[PassShares, list[Measured]]:
    """The shares with their components sorted, and the result for each of the signals."""
    waveforms = Waveforms(shares)
    first, last, energy = waveforms.measures()
    shares, order = shares.sorted_by(energy)
    waveforms.reorder(order)

    rate = shares.timeline.segments.stft.sample_rate
    columns = first[order] / rate, last[order] / rate, _mean_frequency(shares), energy[order]
    own = (column.split(shares.counts) for column in columns)
    residuals = map(torch.sub, signals, waveforms.sums())
    return shares, list(map(Measured, waveforms.components(), residuals, *own))


def _mean_frequency(shares: PassShares) -> Tensor:
    """Of each component in Hz, weighted by energy."""
    density = power(shares.cells.values).mean(0).double()
    component = shares.component
    blank = density.new_zeros(len(shares.spans))
    total = blank.index_add(0, component, density)
    moment = blank.index_add(0, component, density * shares.cells.bin)
    return shares.timeline.segments.hertz(moment / (total + least_divisor(total))).to(shares.scale)
