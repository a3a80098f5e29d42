"""The matrix D of Gabor atoms (Eq. 4.7, 4.8 and 4.15) as an operator that is never stored."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchphase.dsp.autoregression import whitening_gain
from torchphase.models.harmonic_ar.grid import Grid
from torchphase.models.harmonic_ar.gridding import kernel
from torchphase.models.harmonic_ar.tiles import Signals

HANN_SPREAD = math.sqrt(1 / 12 - 5 / (8 * math.pi**2))
"""Standard deviation in time of a squared Hann window of length 1."""


class Atoms:
    """Sinusoids under Hann bases of two hops, each with its phase referred to its centre.

    The sum over a knot's atoms is a non-uniform FFT: each atom is a few bins of a spectrum.

    Args:
        turn: ω in radians per sample, ``[slots, partials]``.
        fitted: Which of those atoms exist.
        grid: Each slot's knot.
    """

    def __init__(self, turn: Tensor, fitted: Tensor, grid: Grid) -> None:
        self.turn = turn
        self.fitted = fitted
        self.grid = grid
        tiles = grid.tiles
        size = tiles.size
        bins, weight = kernel((turn * fitted).double() * (size / (2 * math.pi)), turn.dtype)
        # A bin past either end of a real signal's spectrum is the conjugate of its mirror image.
        signed = (bins + size // 2).remainder_(size).sub_(size // 2)
        centring = 1 - 2 * (signed & 1)  # moves time 0 to the frame's centre
        weight = weight * (centring * fitted[..., None])
        weight = torch.stack([weight, weight * signed.sign()])
        cell = signed.abs() + tiles.row[:, None, None] * (size // 2 + 1)
        self._weights = weight.split(tiles.slot_counts, 1)
        self._cells = [own.flatten() for own in cell.split(tiles.slot_counts)]

    def synthesize(self, amplitude: Tensor) -> Iterator[Tensor]:
        """Dθ as `Signals`, from complex ``[signals, slots, partials]``."""
        signals = len(amplitude)
        tiles = self.grid.tiles
        half = tiles.size // 2
        pairs = torch.stack([amplitude.real, amplitude.imag], 1)[..., None] / 2
        each = tiles.bases, self._weights, self._cells, pairs.split(tiles.slot_counts, 2)
        for bases, weight, cell, pair in zip(*each, strict=True):
            spectra = pair.new_zeros(signals, bases.knots * (half + 1), 2)
            spectra.mT.scatter_add_(2, cell.expand(signals, 2, -1), (pair * weight).flatten(2))
            spectra = spectra.view(signals, bases.knots, half + 1, 2)
            spectra[:, :, ::half].mul_(2)
            yield bases.added(torch.fft.irfft(torch.view_as_complex(spectra), norm="forward"))

    def project(self, signals: Signals) -> Tensor:
        """Dᵀy as complex ``[signals, slots, partials]``."""
        sums = []
        each = self.grid.tiles.bases, self._weights, self._cells, signals
        for bases, weight, cell, signal in zip(*each, strict=True):
            spectra = torch.view_as_real(torch.fft.rfft(bases.cut(signal)).flatten(1))
            taps = spectra.mT.gather(2, cell.expand(len(signal), 2, -1))
            sums.append((taps.view(len(signal), *weight.shape) * weight).sum(-1))
        return torch.complex(*torch.cat(sums, 2).unbind(1))

    def energy(self, coefficients: Tensor) -> Tensor:
        """About the diagonal of DᵀAᵀAD, ``[slots, partials]``."""
        return atom_energy(self.turn, self.grid, coefficients)


def atom_energy(turn: Tensor, grid: Grid, coefficients: Tensor) -> Tensor:
    """Of atoms at ``turn`` radians per sample, after their recording's whitening filter."""
    half_lobe = 0.25 / HANN_SPREAD / grid.slot_hop
    either_side = torch.stack([turn - half_lobe, turn + half_lobe])
    own = torch.atleast_2d(coefficients).index_select(0, grid.recording)[:, None]
    return whitening_gain(own, either_side).mean(0) * (3 / 8 * grid.slot_hop)
