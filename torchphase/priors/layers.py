"""What the networks of `LearnedPrior` share."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear, pad

from torchphase.dsp.masks import masked
from torchphase.score.slots import Slots

LARGEST_FACTOR = 6.0
"""The logarithm of the most by which a network changes a variance, a stiffness or a claim."""

ROUNDING = 1e-6
"""A power at the working level below which ratios would be those of rounding errors."""

CONTEXT_SECONDS = 0.14
"""How far a slot sees along its note."""

RING_DOUBLINGS = 4
"""A tail lasts for 2⁴ frames."""


def dense(values: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """A linear layer. For speed it runs as a convolution on a CPU, which is up to twice as fast."""
    if not (values.is_cpu and values.dtype != torch.float64 and torch.backends.mkldnn.enabled):
        return linear(values, weight, bias)
    image = values.contiguous().view(1, -1, 1, values.shape[-1]).permute(0, 3, 1, 2)
    # The dilation changes nothing, but makes torch choose oneDNN on a single thread too.
    result = conv2d(image, weight[..., None, None], bias, dilation=2)
    return result.permute(0, 2, 3, 1).reshape(*values.shape[:-1], -1)


class Dense(nn.Linear):
    """`dense` as a module."""

    def forward(self, values: Tensor) -> Tensor:
        return dense(values, self.weight, self.bias)


def factor(output: Tensor) -> Tensor:
    """A network's output as a positive factor, which is 1 at 0."""
    return (output * 2).clamp_(-LARGEST_FACTOR, LARGEST_FACTOR).exp_()


def log_ratio(ratio: Tensor) -> Tensor:
    """From about −1 for a ratio of 0 to 0.8 for one of 1. For speed it may overwrite the ratio."""
    if ratio.requires_grad:
        return 0.8 + 0.2 * (ratio + 1e-4).log()
    return torch.add(ratio.new_full((), 0.8), ratio.add_(1e-4).log_(), alpha=0.2, out=ratio)


def ringing(strength: Tensor, period: float, seconds: float) -> Tensor:
    """The power ``[..., frames, bins]`` with an exponential tail of that time constant."""
    total = strength.clone()
    for lag in (2**doubling for doubling in range(RING_DOUBLINGS)):
        total[..., lag:, :] += total[..., :-lag, :] * math.exp(-lag * period / seconds)
    return total


def over_part(slots: Slots, note: Tensor) -> Tensor:
    """At each note, the mean of ``note[notes, channels]`` over its part, weighted by length."""
    sums = pad(note, (0, 1), value=1.0) * (masked(slots.count, slots.presence) + 1e-9)[:, None]
    part = sums.new_zeros(len(slots.notes.parts), sums.shape[1])
    part = part.index_add(0, slots.note_part, sums)[slots.note_part]
    return part[:, :-1] / part[:, -1:]


def spatial(layer: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """A layer for images, on ``[parts, recordings, frames, patches, channels]``."""
    image = layer(values.flatten(0, 1).permute(0, 3, 1, 2))
    return image.permute(0, 2, 3, 1).unflatten(0, values.shape[:2])


def zeroed(layer: nn.Linear) -> nn.Linear:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
