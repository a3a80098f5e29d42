"""Linear maps whose backward pass is their adjoint, which is several times quicker than torch's."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]


def linear(apply: Linear, adjoint: Linear, values: Tensor) -> Tensor:
    """``apply(values)``, where the map itself needs no gradient."""
    if values.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(apply, adjoint, values)
    return apply(values)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, apply: Linear, adjoint: Linear, values: Tensor) -> Tensor:
        ctx.maps = adjoint, apply
        return apply(values).detach()  # a view could not be changed in place later

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        adjoint, apply = ctx.maps
        return None, None, linear(adjoint, apply, gradient.resolve_conj().contiguous())


def taken(values: Tensor, index: Tensor) -> Tensor:
    """As ``values.take(index)``, whose gradient has no deterministic form on CUDA."""
    return values.flatten().index_select(0, index.flatten()).view(index.shape)


def over_channels(values: Tensor) -> Tensor:
    """``values.sum(-1)``, which on a CPU is ten times slower than this for so short an axis."""
    first, *others = values.unbind(-1)
    return sum(others, first)
