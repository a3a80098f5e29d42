"""The ``autograd`` solver that models share: Adam, keeping the best point that it has seen."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchphase.models.base import Progress, iterate

SOLVERS = ("closed_form", "autograd")


def descend(
    cost: Callable[[dict[str, Tensor]], Tensor],
    start: Mapping[str, Tensor],
    step: Mapping[str, Tensor | float],
    iterations: int,
    progress: Progress | None = None,
) -> tuple[dict[str, Tensor], Tensor]:
    """Lower ``cost`` from ``start``. It never ends above where it began, and never waits on a GPU.

    Args:
        cost: From parameters by name to a scalar.
        start: Real or complex starting values.
        step: For each parameter, about how far one iteration may move it. Steps shrink to zero
            over the run.
        iterations: Passes of Adam.
        progress: Told the share done.

    Returns:
        The best parameters, and the best cost before the first pass and after each.
    """
    with torch.enable_grad():
        origin = {name: value.detach() for name, value in start.items()}
        scale = {n: s.detach() if isinstance(s, Tensor) else s for n, s in step.items()}
        moves = {name: torch.zeros_like(value).requires_grad_() for name, value in origin.items()}
        moments = {n: (torch.zeros_like(_real(v)),) * 2 for n, v in origin.items()}
        best = origin
        history: list[Tensor] = []

        def evaluate() -> Tensor:
            nonlocal best
            point = {name: origin[name] + scale[name] * move for name, move in moves.items()}
            value = cost(point)
            lowest = history[-1] if history else value.detach()
            better = value.detach() < lowest
            best = {name: torch.where(better, point[name].detach(), best[name]) for name in best}
            history.append(torch.where(better, value.detach(), lowest))
            return value

        value = evaluate()
        for index in iterate(iterations, progress):
            gradients = torch.autograd.grad(value, list(moves.values()), materialize_grads=True)
            for (name, move), gradient in zip(moves.items(), gradients, strict=True):
                slope = _real(gradient.resolve_conj()).nan_to_num(0.0, 0.0, 0.0)
                mean, square = moments[name]
                mean, square = moments[name] = mean.lerp(slope, 0.2), square.lerp(slope**2, 0.02)
                size = (square / (1 - 0.98 ** (index + 1))).sqrt() + torch.finfo(slope.dtype).tiny
                rate = (1 - index / iterations) / (1 - 0.8 ** (index + 1))
                _real(move.detach()).sub_(rate * mean / size)
            value = evaluate()
    return best, torch.stack(history)


def _real(values: Tensor) -> Tensor:
    return torch.view_as_real(values) if values.is_complex() else values
