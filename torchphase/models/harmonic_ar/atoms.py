"""The matrix D of Gabor atoms (Eq. 4.7, 4.8 and 4.15) as an operator that is never stored."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.autoregression import whitening_gain
from torchphase.dsp.stft import fast_size
from torchphase.models.harmonic_ar.grid import Grid

HANN_SPREAD = math.sqrt(1 / 12 - 5 / (8 * math.pi**2))
"""Standard deviation in time of a squared Hann window of length 1."""

ACCURACY = {torch.float32: 1e-5, torch.float64: 1e-13}
"""Of the gridding at a basis's ends. Where the basis is not small, it is at rounding level."""


class Atoms:
    """Sinusoids under Hann bases of two hops, each with its phase referred to its centre.

    The sum over a knot's atoms is a non-uniform FFT by Gaussian gridding (Dutt and Rokhlin, 1993):
    each atom is a few bins of a spectrum that is oversampled twice.

    Args:
        turn: ω in radians per sample, ``[slots, partials]``.
        fitted: Which of those atoms exist.
        grid: Each slot's knot.
    """

    def __init__(self, turn: Tensor, fitted: Tensor, grid: Grid) -> None:
        self.turn, self.fitted, self.grid = turn, fitted, grid
        self._size = size = fast_size(4 * grid.hop)
        nepers = -math.log(ACCURACY[turn.dtype])
        variance, reach = nepers / math.pi**2, math.ceil(1.5 * nepers / math.pi)
        time = torch.arange(-grid.hop, grid.hop, dtype=turn.dtype, device=turn.device) / size
        self._basis = torch.hann_window(2 * grid.hop, dtype=turn.dtype, device=turn.device)
        self._basis *= torch.exp(2 * math.pi**2 * variance * time.square())

        place = (turn * fitted * (size / (2 * math.pi)))[..., None]
        bins = place.detach().floor() + torch.arange(1 - reach, reach + 1, device=turn.device)
        weight = ((bins - place).square() / (-2 * variance)).exp()
        weight = weight * (fitted / math.sqrt(2 * math.pi * variance))[..., None]
        # A bin past either end of a real signal's spectrum is the conjugate of its mirror image.
        signed = (bins.long() + size // 2).remainder_(size).sub_(size // 2)
        weight = weight * (1 - 2 * (signed & 1))  # which moves time 0 to the frame's centre
        self._weight = torch.stack([weight, weight * signed.sign()]).flatten(1, 2)
        self._cell = (signed.abs() + grid.knot[:, None, None] * (size // 2 + 1)).flatten()

    def synthesize(self, amplitude: Tensor) -> Tensor:
        """Dθ: from complex ``[signals, slots, partials]`` to ``[signals, samples]``."""
        grid, half, signals = self.grid, self._size // 2, len(amplitude)
        taps = torch.stack([amplitude.real, amplitude.imag], 1).flatten(2)[..., None] * self._weight
        spectra = taps.new_zeros(signals, grid.knots * (half + 1), 2)
        spectra.mT.scatter_add_(2, self._cell.expand(signals, 2, -1), taps.flatten(2))
        spectra = spectra.view(signals, grid.knots, half + 1, 2)
        spectra[:, :, ::half] *= 2
        frames = torch.fft.irfft(torch.view_as_complex(spectra), norm="forward")
        rising, falling = frames[..., half - grid.hop : half + grid.hop].chunk(2, -1)
        up, down = (self._basis / 2).chunk(2)
        signal = falling * down
        signal[:, :-1].addcmul_(rising[:, 1:], up)
        return signal.flatten(1)[:, : grid.length]

    def project(self, signal: Tensor) -> Tensor:
        """Dᵀy: from ``[signals, samples]`` to complex ``[signals, slots, partials]``."""
        grid, half, signals = self.grid, self._size // 2, len(signal)
        basis = pad(self._basis, (half - grid.hop, half - grid.hop))
        padded = pad(signal, (half, (grid.knots - 1) * grid.hop + half - grid.length))
        spectra = torch.fft.rfft(padded.unfold(-1, self._size, grid.hop) * basis)
        taps = torch.view_as_real(spectra.flatten(1)).mT.gather(
            2, self._cell.expand(signals, 2, -1)
        )
        sums = (taps.view(signals, *self._weight.shape) * self._weight).sum(-1)
        return torch.complex(*sums.unbind(1)).view(signals, *self.turn.shape)

    def energy(self, coefficients: Tensor) -> Tensor:
        """About the diagonal of DᵀAᵀAD, ``[slots, partials]``."""
        return atom_energy(self.turn, self.grid.hop, coefficients)


def atom_energy(turn: Tensor, hop: int, coefficients: Tensor) -> Tensor:
    """Of atoms at ``turn`` radians per sample, after the noise's whitening filter."""
    half_lobe = 0.25 / (hop * HANN_SPREAD)
    either_side = torch.stack([turn - half_lobe, turn + half_lobe])
    return whitening_gain(coefficients, either_side).mean(0) * (3 / 8 * hop)
