"""Smoothing along chains, as a tridiagonal solve without a loop over the chain."""

import os
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchphase.dsp.linear import Linear
from torchphase.errors import InputError

LEVELS = 8
BLOCK = 2**LEVELS
"""A system whose length is a multiple of this needs no padding."""


def difference(values: Tensor, expected: Tensor | None = None) -> Tensor:
    """x[i] − x[i−1] along the first axis, less the ``expected`` step.

    The first entry wraps round: give it no weight.
    """
    step = values - values.roll(1, 0)
    return step if expected is None else step - expected


def chain_force(stiffness: Tensor, values: Tensor, expected: Tensor | None = None) -> Tensor:
    """Half the gradient of Σ stiffness[i]·|x[i] − x[i−1] − expected[i]|²."""
    pull = stiffness * difference(values, expected)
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
        self._system, self._kernel = (weight, stiffness), _kernel_for(weight, stiffness)
        if self._kernel:
            return
        weight, stiffness = self._padded(weight, 1.0), self._padded(stiffness, 0.0, 1)
        self._levels: list[tuple[Tensor, ...]] = []
        for _ in range(LEVELS):
            # Weights are carried apart from the stiffness, so nothing cancels in float32.
            left, right, own = stiffness[1::2], stiffness[2::2], weight[1::2]
            inverse = (own + left).add_(right).reciprocal_()
            to_left, to_right = left * inverse, right * inverse
            weight, stiffness = weight[::2].addcmul_(to_left, own), stiffness[::2]
            weight[1:].addcmul_(to_right[:-1], own[:-1])
            right.mul_(to_left)
            self._levels.append((inverse, to_left, to_right[:-1]))
        self._inverse = (weight + stiffness[:-1]).add_(stiffness[1:]).reciprocal_()

    def __call__(self, target: Tensor) -> Tensor:
        return _Solve.apply(self._kernel or self._solve, *self._system, target)

    def _solve(self, target: Tensor) -> Tensor:
        if target.is_complex() and not self._inverse.is_complex():  # once, not in every product
            self._inverse = self._inverse.to(target.dtype)
            self._levels = [tuple(t.to(target.dtype) for t in level) for level in self._levels]
        rows = [self._padded(target, 0.0)]
        for _, to_left, to_right in self._levels:
            even, odd = rows[-1][::2], rows[-1][1::2]
            even.addcmul_(to_left, odd)[1:].addcmul_(to_right, odd[:-1])
            rows.append(even)
        rows[-1].mul_(self._inverse)
        for (inverse, to_left, to_right), row in zip(self._levels[::-1], rows[-2::-1], strict=True):
            row[1::2].mul_(inverse).addcmul_(to_left, row[::2])[:-1].addcmul_(to_right, row[2::2])
        return rows[0][: self._length].detach()

    def _padded(self, values: Tensor, fill: float, more: int = 0) -> Tensor:
        """A copy to work in."""
        filling = values.new_full((self._extra + more, *values.shape[1:]), fill)
        return torch.cat([values.detach(), filling])


def _kernel_for(weight: Tensor, stiffness: Tensor) -> Linear | None:
    """Triton's, which is opt-in: it has been checked in Triton's interpreter, and on no GPU."""
    able = weight.is_cuda or os.environ.get("TRITON_INTERPRET") == "1"
    if not able or os.environ.get("TORCHPHASE_TRITON") != "1":
        return None
    try:
        from torchphase.optim.chain_kernel import solve_blocks
    except ModuleNotFoundError as error:
        raise InputError("TORCHPHASE_TRITON=1 needs `pip install triton`") from error
    return partial(solve_blocks, weight.detach(), stiffness.detach(), BLOCK)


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
