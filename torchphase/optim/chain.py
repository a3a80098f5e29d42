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
        self._length = len(weight)
        self._extra = -len(weight) % BLOCK
        self._system = (weight, stiffness)
        self._kernel = _kernel_for(weight, stiffness)
        if self._kernel:
            return
        weight = self._padded(weight, 1.0)
        stiffness = self._padded(stiffness, 0.0, 1)
        self._ratios: list[Tensor] = []
        diagonal = weight  # each row's, once it has been eliminated
        for _ in range(LEVELS):
            # Weights are carried apart from the stiffness, so nothing cancels in float32.
            own = weight[1::2]
            sides = stiffness[1:].unflatten(0, (-1, 2)).transpose(0, 1)
            total = (own + sides[0]).add_(sides[1])
            ratios = sides / total
            weight = _eliminated(weight, ratios)
            sides[1].mul_(ratios[0])
            stiffness = stiffness[::2]
            own.copy_(total)
            self._ratios.append(ratios)
        weight.add_(stiffness[:-1]).add_(stiffness[1:])
        self._inverse = diagonal.reciprocal_()

    def __call__(self, target: Tensor) -> Tensor:
        return _Solve.apply(self._kernel or self._solve, *self._system, target)

    def _solve(self, target: Tensor) -> Tensor:
        if target.is_complex() and not self._inverse.is_complex():  # once, not in every product
            self._inverse = self._inverse.to(target.dtype)
            self._ratios = [ratios.to(target.dtype) for ratios in self._ratios]
        rows = [self._padded(target, 0.0)]
        for ratios in self._ratios:
            rows.append(_eliminated(rows[-1], ratios))
        rows[0].mul_(self._inverse)
        for (to_left, to_right), row in zip(self._ratios[::-1], rows[-2::-1], strict=True):
            row[1::2].addcmul_(to_left, row[::2])[:-1].addcmul_(to_right[:-1], row[2::2])
        return rows[0][: self._length].detach()

    def _padded(self, values: Tensor, fill: float, more: int = 0) -> Tensor:
        """A copy to work in."""
        if not self._extra + more:
            return values.detach().clone(memory_format=torch.contiguous_format)
        filling = values.new_full((self._extra + more, *values.shape[1:]), fill)
        return torch.cat([values.detach(), filling])


def _eliminated(rows: Tensor, ratios: Tensor) -> Tensor:
    """The even rows, to which each odd one has handed those ratios of itself, in place."""
    even, odd = rows[::2], rows[1::2]
    even.addcmul_(ratios[0], odd)[1:].addcmul_(ratios[1, :-1], odd[:-1])
    return even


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
        ctx.solve = solve
        x = solve(y)
        ctx.save_for_backward(weight, stiffness, x)
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        weight, stiffness, x = ctx.saved_tensors
        back = _Solve.apply(ctx.solve, weight, stiffness, gradient)
        of_weight = -(back * x.conj()).real.sum_to_size(weight.shape)
        of_stiffness = -(difference(back) * difference(x).conj()).real.sum_to_size(stiffness.shape)
        return None, of_weight, of_stiffness, back
