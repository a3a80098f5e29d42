"""Smoothing along chains, as a tridiagonal solve without a loop over the chain."""

from typing import Any

import torch
from torch import Tensor

from torchphase.optim.linear import Linear

LEVELS = 8
BLOCK = 2**LEVELS
"""A system whose length is a multiple of this needs no padding."""


def difference(values: Tensor) -> Tensor:
    """x[i] − x[i−1] along the first axis. The first entry wraps round: give it no weight."""
    return values - values.roll(1, 0)


def chain_force(stiffness: Tensor, values: Tensor) -> Tensor:
    """Half the gradient of Σ stiffness[i]·|x[i] − x[i−1]|²."""
    pull = stiffness * difference(values)
    return pull - pull.roll(-1, 0)


class ChainSolver:
    """Solves ``weight * x + chain_force(stiffness, x) = y`` along the first axis.

    This is cyclic reduction of fixed depth, so the number of operations does not depend on the
    length. A zero in ``stiffness`` starts a new chain, and ``stiffness[0]`` must be zero.
    Chains of up to ``BLOCK`` entries are solved exactly. Longer ones lose the coupling between
    every ``BLOCK``-th entry, which leaves a positive definite approximation: good for a step
    along a gradient. Gradients are those of the exact solution.
    """

    def __init__(self, weight: Tensor, stiffness: Tensor) -> None:
        self._length, self._extra = len(weight), -len(weight) % BLOCK
        self._system = weight, stiffness
        weight, stiffness = (
            self._padded(weight.detach(), 1.0),
            self._padded(stiffness.detach(), 0.0),
        )
        self._levels: list[tuple[Tensor, ...]] = []
        for _ in range(LEVELS):
            # Weights are carried apart from the stiffness, so nothing cancels in float32.
            left, right, own = stiffness[1::2], stiffness[::2].roll(-1, 0), weight[1::2]
            inverse = 1 / (own + left + right)
            to_left, to_right = left * inverse, right * inverse
            weight = weight[::2] + to_left * own + (to_right * own).roll(1, 0)
            stiffness = (to_left * right).roll(1, 0)
            self._levels.append((inverse, to_left, to_right))
        self._inverse = 1 / (weight + stiffness + stiffness.roll(-1, 0))

    def __call__(self, target: Tensor) -> Tensor:
        return _Solve.apply(self._solve, *self._system, target)

    def _solve(self, target: Tensor) -> Tensor:
        if target.is_complex() and not self._inverse.is_complex():  # once, not in every product
            self._inverse = self._inverse.to(target.dtype)
            self._levels = [tuple(t.to(target.dtype) for t in level) for level in self._levels]
        target, eliminated = self._padded(target, 0.0), []
        for _, to_left, to_right in self._levels:
            odd = target[1::2]
            eliminated.append(odd)
            target = torch.addcmul(target[::2] + (to_right * odd).roll(1, 0), to_left, odd)
        even = target * self._inverse
        for inverse, to_left, to_right in reversed(self._levels):
            odd = (inverse * eliminated.pop()).addcmul_(to_left, even)
            even = torch.stack([even, odd.addcmul_(to_right, even.roll(-1, 0))], 1).flatten(0, 1)
        return even[: self._length]

    def _padded(self, values: Tensor, fill: float) -> Tensor:
        if not self._extra:
            return values
        return torch.cat([values, values.new_full((self._extra, *values.shape[1:]), fill)])


class _Solve(torch.autograd.Function):
    """The system is symmetric, so the backward pass is one more solve."""

    @staticmethod
    def forward(ctx: Any, solve: Linear, weight: Tensor, stiffness: Tensor, y: Tensor) -> Tensor:
        ctx.solve, x = solve, solve(y)
        ctx.save_for_backward(weight, stiffness, x)
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        weight, stiffness, x = ctx.saved_tensors
        back = _Solve.apply(ctx.solve, weight, stiffness, gradient)
        of_weight = -(back * x.conj()).real.sum_to_size(weight.shape)
        of_stiffness = -(difference(back) * difference(x).conj()).real.sum_to_size(stiffness.shape)
        return None, of_weight, of_stiffness, back
