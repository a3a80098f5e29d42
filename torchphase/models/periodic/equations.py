"""Normal equations for a curve that is interpolated between knots."""

import torch
from torch import Tensor
from torch.nn.functional import pad

DIFFERENCES = {1: [-1, 1], 2: [1, -2, 1]}


class Basis:
    """How a curve goes from knot to knot, and the least-squares fit of such a curve.

    Args:
        rising: ``[hop]``, the next knot's weight at each sample of a frame.
        order: Of the difference that is penalised: 1 for the slope, and 2 for the curvature.
    """

    def __init__(self, rising: Tensor, order: int) -> None:
        self.rising = rising
        self.weights = torch.stack([1 - rising, rising])
        weights = pad(self.weights.T, (0, order - 1))
        self._means = weights / len(rising)
        self._products = (weights[:, :, None] * self._means[:, None]).flatten(1)
        own = [1] + [0] * order
        difference = DIFFERENCES[order]
        penalties = [
            [[a * b for b in (*own, 0)] for a in own],
            [[a * b for b in (*difference, 0)] for a in difference],
            [[0] * len(own) + [-a] for a in difference],
        ]
        self._penalties = rising.new_tensor(penalties, dtype=torch.float64).flatten(1)

    def equations(
        self,
        regressor: Tensor,
        target: Tensor,
        *,
        weight: Tensor,
        ridge: Tensor,
        stiffness: Tensor,
        offset: Tensor | None = None,
    ) -> Tensor:
        """Of Σ weight·mean((target − regressor·curve)²) + ridge·x² + stiffness·(Δx + offset)².

        The sum is over the knots. x is the curve at a knot, and Δx its difference from there on.
        ``regressor`` and ``target`` are ``[knots, hop]``, and the other arguments ``[knots]``.

        Returns:
            Each knot's system in float64, as `solve_overlapping` takes it.
        """
        right = ((regressor * target) @ self._means)[..., None]
        matrix = (regressor.square() @ self._products).unflatten(1, (right.shape[1], -1))
        data = (torch.cat([matrix, right], 2) * weight[:, None, None]).double()
        terms = [ridge, stiffness] if offset is None else [ridge, stiffness, stiffness * offset]
        factors = torch.stack(terms, 1).double()
        return data.flatten(1).addmm(factors, self._penalties[: len(terms)]).view_as(data)
