"""Normal equations for a curve that is interpolated between knots, and their solution."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.banded import BlockBanded
from torchphase.dsp.tridiagonal import BLOCK, ChainSolver
from torchphase.models.periodic.voices import Voice

KNOTS_PER_BLOCK = 8
"""Smaller blocks need more levels of reduction, and larger ones more arithmetic."""


def normal_equations(
    voice: Voice, rising: Tensor, regressor: Tensor, target: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Of target ≈ regressor·curve, for a curve that goes from knot to knot as ``rising`` does.

    Returns the right-hand side, the diagonal and the band beside it, as means over a frame.
    """
    falling, weight = 1 - rising, voice.link[:, None] / len(rising)
    own, following = ((regressor * target) @ torch.stack([falling, rising], 1) * weight).T
    shapes = torch.stack([falling.square(), rising.square(), falling * rising], 1)
    first, second, beside = (regressor.square() @ shapes * weight).T
    return own + following.roll(1), first + second.roll(1), beside


def solve_chain(weight: Tensor, stiffness: Tensor, target: Tensor) -> Tensor:
    """`ChainSolver` for any number of knots. ``stiffness[i]`` ties knot i to knot i + 1."""
    extra = (0, -len(target) % BLOCK)
    solver = ChainSolver(pad(weight, extra, value=1.0), pad(stiffness, extra).roll(1))
    return solver(pad(target, extra))[: len(target)]


def solve_five_bands(diagonal: Tensor, first: Tensor, second: Tensor, target: Tensor) -> Tensor:
    """Solve a positive definite system in which knot i is tied to knots i + 1 and i + 2."""
    size, extra = KNOTS_PER_BLOCK, (0, -len(target) % KNOTS_PER_BLOCK)
    rows = target.new_zeros((len(target) + extra[1]) // size, size, 3 * size)
    rows.diagonal(0, 1, 2).copy_(pad(diagonal, extra, value=1.0).view(-1, size))
    for distance, band in enumerate((first, second), 1):
        rows.diagonal(distance, 1, 2).copy_(pad(band, extra).view(-1, size))
    own, *beside = rows.split(size, 2)
    matrix = BlockBanded([own + own.triu(1).mT, *beside])
    return matrix.solve(pad(target, extra).view(-1, size, 1)).flatten()[: len(target)]
