"""Preconditioned conjugate gradients, for a fixed number of steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchphase.dsp.linear import Linear
from torchphase.dsp.phasors import least_divisor


def conjugate_gradients(
    apply: Linear,
    target: Tensor,
    steps: int,
    precondition: Linear = lambda values: values,
    *,
    batched: bool = False,
    memory: int = 1,
    inner: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Tensor:
    """Approach the x with ``apply(x) = target`` from zero. No step raises the quadratic cost.

    Args:
        apply: A Hermitian positive definite map.
        target: Real or complex.
        steps: How many.
        precondition: Roughly the inverse of ``apply``.
        batched: Whether each vector along the last axis is a system of its own.
        memory: The earlier directions that each is made conjugate to. One is enough but for
            rounding errors, which matter over tens of steps.
        inner: For systems that are laid out otherwise: the inner product of each, at its entries.
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        if inner:
            return inner(first, second)
        if batched:
            return torch.linalg.vecdot(first, second)[..., None]
        return torch.vdot(first.flatten(), second.flatten())

    solution = torch.zeros_like(target)
    error = target
    earlier: list[tuple[Tensor, Tensor, Tensor]] = []
    for _ in range(steps):
        direction = guess = precondition(error)
        for old, old_image, old_curvature in earlier:
            direction = direction.addcmul(dot(old_image, guess) / old_curvature, old, value=-1)
        image = apply(direction)
        curvature = dot(direction, image).real.abs() + least_divisor(target)
        length = dot(direction, error) / curvature
        solution = solution.addcmul(length, direction)
        error = error.addcmul(-length, image)
        earlier = [*earlier, (direction, image, curvature)][-memory:]
    return solution
