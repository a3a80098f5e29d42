"""Gradient descent for any cost: Adam, keeping the best point that it has seen."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchphase.progress import Progress, iterate

Moves = dict[str, Tensor]


def descend(
    cost: Callable[[Moves], Tensor],
    sizes: Mapping[str, Tensor],
    steps: int,
    progress: Progress | None = None,
) -> tuple[Moves, Tensor]:
    """Lower ``cost`` from moves of zero. It never ends above its start, and never waits on a GPU.

    If the cost depends on tensors that require gradients, so do the moves. Their gradient is that
    of one more step of steepest descent, which approximates the implicit gradient of a minimum.
    Unrolling all of Adam would cost memory for each step.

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
    history = [cost(scaled(best))]
    differentiable, history = history[0].requires_grad, [history[0].detach()]
    with torch.enable_grad():
        point = {name: value.clone().requires_grad_() for name, value in best.items()}
        moments = {name: (torch.zeros_like(_real(value)),) * 2 for name, value in best.items()}
        value = cost(scaled(point))
        for index in iterate(steps, progress):
            for name, gradient in _gradients(value, point).items():
                slope = _real(gradient).nan_to_num(0.0, 0.0, 0.0)
                mean, square = moments[name]
                mean, square = moments[name] = mean.lerp(slope, 0.2), square.lerp(slope**2, 0.02)
                size = (square / (1 - 0.98 ** (index + 1))).sqrt() + torch.finfo(slope.dtype).tiny
                rate = (1 - index / steps) / (1 - 0.8 ** (index + 1))
                _real(point[name].detach()).sub_(rate * mean / size)
            value = cost(scaled(point))
            better = value.detach() < history[-1]
            best = {name: point[name].detach().where(better, best[name]) for name in best}
            history.append(value.detach().where(better, history[-1]))
    if differentiable:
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


def _real(values: Tensor) -> Tensor:
    return torch.view_as_real(values) if values.is_complex() else values
