"""The autoregressive noise of Eq. 4.9, with a filter for each recording of a pass."""

import torch
from torch import Tensor

from torchphase.dsp.autoregression import Whitening, lagged_products, levinson
from torchphase.models.harmonic_ar.fit import QUIETEST_NOISE
from torchphase.models.harmonic_ar.grid import Grid
from torchphase.models.harmonic_ar.tiles import Signals, mean_squares


class NoiseFilter:
    """The matrix A of Eq. 4.10.

    Attributes:
        coefficients: α, ``[recordings, order]``.
    """

    def __init__(self, coefficients: Tensor, grid: Grid) -> None:
        self.coefficients = torch.atleast_2d(coefficients)
        self._grid = grid
        self._filters = Whitening.of(self.coefficients).split(grid.tiles.recording_counts)

    def __call__(self, signals: Signals) -> Signals:
        """ε = A·v, which ends where its recording does."""
        tiles = zip(self._filters, self._grid.tiles.bases, signals, strict=True)
        return (whiten(signal).mul_(bases.live) for whiten, bases, signal in tiles)

    def adjoint(self, errors: Signals) -> Signals:
        """Aᵀ·ε."""
        return map(Whitening.adjoint, self._filters, errors)

    def excitation(self, signals: Signals) -> Tensor:
        """The mean square of ε in each recording, which is the likeliest σ²."""
        return mean_squares(self(signals), self._grid.sizes.length)


def yule_walker(noise: list[Tensor], order: int, grid: Grid) -> Tensor:
    """The reflection coefficients ``[recordings, order]`` that predict the noise best."""
    products = torch.cat([lagged_products(tile, order).mean(0) for tile in noise])
    correlation = products / grid.sizes.length[:, None]
    correlation[:, 0] += QUIETEST_NOISE
    return levinson(correlation)[0].to(noise[0].dtype)
