"""The matrix D of Gabor atoms (Eq. 4.7, 4.8 and 4.15) as an operator that is never stored."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.autoregression import whitening_gain
from torchphase.dsp.phasors import phasor

HANN_SPREAD = math.sqrt(1 / 12 - 5 / (8 * math.pi**2))
"""Standard deviation in time of a squared Hann window of length 1."""

FAINTEST = 1e-6
"""Overlaps below this are dropped. They would turn subnormal, which is slow on a CPU."""


class Atoms:
    """Sinusoids under Hann bases of two hops, each with its phase referred to its centre.

    With t = a·columns + b, exp(jωt) is a coarse factor in a times a fine one in b. The sum over
    a knot's atoms is then a small matrix product, and memory grows as the root of the hop.

    Args:
        turn: ω in radians per sample, ``[knots, atoms]``.
        occupied: Which of those atoms exist.
        hop: Samples from knot to knot.
        length: Samples of the signal.
    """

    def __init__(self, turn: Tensor, occupied: Tensor, hop: int, length: int) -> None:
        self.turn, self.occupied, self.hop, self.length = turn, occupied, hop, length
        self._columns = 8 * math.ceil(math.sqrt(2 * hop) / 5)
        self._time = torch.arange(-hop, hop, dtype=turn.dtype, device=turn.device)
        self._basis = torch.hann_window(2 * hop, dtype=turn.dtype, device=turn.device)
        steps = torch.arange(self._columns, dtype=turn.dtype, device=turn.device)
        self._coarse = (
            phasor(turn[:, None] * self._time[:: self._columns, None]) * occupied[:, None]
        )
        self._fine = torch.view_as_real(phasor(turn[:, None] * -steps[:, None])).flatten(2)
        self._kept: tuple[tuple[slice, int], tuple[Tensor, Tensor]] | None = None

    def synthesize(self, amplitude: Tensor) -> Tensor:
        """Dθ: from complex ``[signals, knots, atoms]`` to ``[signals, samples]``."""
        knots, signals = len(self.turn), len(amplitude)
        turned = amplitude.transpose(0, 1)[:, :, None] * self._coarse[:, None]
        rows = torch.view_as_real(turned).flatten(3).flatten(1, 2)
        frames = (rows @ self._fine.mT).reshape(knots, signals, -1)[..., : 2 * self.hop]
        rising, falling = (frames * self._basis).transpose(0, 1).chunk(2, -1)
        return (falling + pad(rising[:, 1:], (0, 0, 0, 1))).flatten(1)[:, : self.length]

    def project(self, signal: Tensor) -> Tensor:
        """Dᵀy: from ``[signals, samples]`` to complex ``[signals, knots, atoms]``."""
        (knots, rows, atoms), signals = self._coarse.shape, len(signal)
        frames = self._frames(signal, 2 * self.hop).transpose(0, 1) * self._basis
        frames = pad(frames, (0, rows * self._columns - 2 * self.hop))
        summed = frames.reshape(knots, -1, self._columns) @ self._fine
        summed = torch.view_as_complex(summed.reshape(knots, signals, rows, atoms, 2))
        return (summed * self._coarse[:, None].conj()).sum(2).transpose(0, 1)

    def columns(self, knots: slice, tail: int) -> tuple[Tensor, Tensor]:
        """The stretch of D under some bases, followed by ``tail`` zeros.

        Returns:
            ``[knots, 2 * atoms, 2 * hop + tail]`` in the order of the amplitudes' real and
            imaginary parts, and ``[knots, 1, 2 * hop + tail]``: 1 on samples of the signal.
        """
        if self._kept is None or self._kept[0] != (knots, tail):  # each pass asks for the same
            self._kept = (knots, tail), self._made_columns(knots, tail)
        return self._kept[1]

    def _made_columns(self, knots: slice, tail: int) -> tuple[Tensor, Tensor]:
        whole = self.turn.new_ones(1, self.length)
        inside = self._frames(whole, 2 * self.hop + tail)[0, knots, None]
        time, basis = pad(self._time, (0, tail)), pad(self._basis, (0, tail))
        angle = self.turn[knots, :, None] * -time
        waves = torch.stack([angle.cos(), angle.sin()], 2) * self.occupied[knots, :, None, None]
        return waves.flatten(1, 2) * (basis * inside), inside

    def energy(self, coefficients: Tensor) -> Tensor:
        """About the diagonal of DᵀAᵀAD, ``[knots, atoms]``."""
        half_lobe = 0.25 / (self.hop * HANN_SPREAD)
        either_side = torch.stack([self.turn - half_lobe, self.turn + half_lobe])
        return whitening_gain(coefficients, either_side).mean(0) * (3 / 8 * self.hop)

    def overlap(self, width: Tensor | float = 1.0) -> Tensor:
        """Cosines between different atoms of a knot, for Gaussian lobes ``width`` times as wide."""
        place = self.turn * (2 * self.hop * HANN_SPREAD / width)
        exponent = (place[:, :, None] - place[:, None]).square().mul_(-0.5)
        cosines = exponent.clamp_(min=math.log(FAINTEST) - 1).exp_() - FAINTEST
        cosines.diagonal(dim1=1, dim2=2).zero_()
        return cosines.relu_()

    def _frames(self, signal: Tensor, size: int) -> Tensor:
        end = (len(self.turn) - 2) * self.hop + size - self.length
        return pad(signal, (self.hop, end)).unfold(-1, size, self.hop)
