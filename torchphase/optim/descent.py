"""Gradient descent for any cost: Adam, keeping the best point that it has seen."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from torchphase.gradients import APPROXIMATE, is_truncated
from torchphase.progress import Progress, iterate

Moves = dict[str, Tensor]

ADAM: dict[str, Any] = {
    **{"beta1": 0.8, "beta2": 0.98, "eps": 1e-30},
    **{"weight_decay": 0.0, "amsgrad": False, "maximize": False},
    "differentiable": True,  # this form never reads a number back from a tensor
}


def descend(
    cost: Callable[[Moves], Tensor],
    sizes: Mapping[str, Tensor],
    steps: int,
    progress: Progress | None = None,
) -> tuple[Moves, Tensor]:
    """Lower ``cost`` from moves of zero. It never ends above its start, and never waits on a GPU.

    If the cost depends on tensors that require gradients, so do the moves. Their gradient is that
    of one more step of steepest descent, which approximates the implicit gradient of a minimum.
    Unrolling all of Adam would cost memory for each step. Outside `truncated_gradients` it warns.

    Args:
        cost: From moves by name to a scalar.
        sizes: About how far one step may go, in the shape and type of each move, which may be
            complex. Steps shrink to zero over the run.
        steps: Of Adam.
        progress: Told the share done.

    Returns:
        The best moves, and the best cost before the first step and after each.
    """

    def scaled(point: Moves) -> Moves:
        return {name: sizes[name] * value for name, value in point.items()}

    best = {name: torch.zeros_like(size) for name, size in sizes.items()}
    first = cost(scaled(best))
    history = [first.detach()]
    with torch.enable_grad():
        point = {name: value.clone().requires_grad_() for name, value in best.items()}
        means = [torch.zeros_like(value) for value in best.values()]
        squares = [torch.zeros_like(value) for value in best.values()]
        counts = [torch.zeros((), device="cpu") for _ in best]
        value = cost(scaled(point))
        for index in iterate(steps, progress):
            slopes = [
                slope.nan_to_num(0.0, 0.0, 0.0) for slope in _gradients(value, point).values()
            ]
            with torch.no_grad():  # torch.optim.Adam would import the compiler, which takes seconds
                state = list[Tensor](point.values()), slopes, means, squares, list[Tensor](), counts
                adam(*state, has_complex=True, lr=1 - index / steps, **ADAM)
            value = cost(scaled(point))
            better = value.detach() < history[-1]
            best = {name: point[name].detach().where(better, best[name]) for name in best}
            history.append(value.detach().where(better, history[-1]))
    if first.requires_grad:
        if not is_truncated():
            warnings.warn(APPROXIMATE, stacklevel=2)
        best = _with_gradient(lambda point: cost(scaled(point)), best)
    return scaled(best), torch.stack(history)


def _with_gradient(cost: Callable[[Moves], Tensor], best: Moves) -> Moves:
    """The same values, which follow the cost's slope as a Cauchy step would."""
    point = {name: value.clone().requires_grad_() for name, value in best.items()}
    slope = _gradients(cost(point), point, create_graph=True)
    fixed = {name: value.detach() for name, value in slope.items()}
    bend = _gradients(_dot(slope, fixed), point, retain_graph=True)
    length = (_dot(fixed, fixed) / _dot(fixed, bend).abs()).nan_to_num(0.0, 0.0)
    return {name: best[name] - length * (slope[name] - fixed[name]) for name in best}


def _gradients(value: Tensor, point: Moves, **options: Any) -> Moves:
    found = torch.autograd.grad(value, list(point.values()), materialize_grads=True, **options)
    return {name: gradient.resolve_conj() for name, gradient in zip(point, found, strict=True)}


def _dot(first: Moves, second: Moves) -> Tensor:
    return torch.stack([(first[name].conj() * second[name]).real.sum() for name in first]).sum()
