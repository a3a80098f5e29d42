"""Autoregressive noise: v(t) = Σ α_m·v(t − m) + ε(t), Eq. 4.9 of Morioka (2003)."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.phasors import phasor, power

BLOCK = 32
"""Samples filtered by one row of a matrix product, which is quicker than a convolution."""

LAG_BLOCK = 16
"""Likewise for the products at each lag."""

LARGEST_REFLECTION = 0.99999
"""Keeps the poles inside the unit circle after rounding to float32."""


@dataclass(frozen=True)
class Whitening:
    """The filter A of Eq. 4.10, for signals ``[..., samples]`` that are zero before their start.

    Attributes:
        forward: ``[..., BLOCK + order, BLOCK]``, the stretch of Aᵀ that gives one block of A·v.
        backward: Likewise for Aᵀ·ε. The leading axes of both broadcast against a signal's.
    """

    forward: Tensor
    backward: Tensor

    @classmethod
    def of(cls, coefficients: Tensor) -> "Whitening":
        """From α_1 to α_M as ``[..., order]``. There may be none."""
        taps = pad(pad(-coefficients, (1, 0), value=1.0), (BLOCK - 1, BLOCK - 1))
        hankel = taps.unfold(-1, BLOCK, 1)
        return cls(hankel.flip(-2), hankel.flip(-1))

    def split(self, counts: list[int]) -> list["Whitening"]:
        """Groups of so many filters along the first axis."""
        return list(map(Whitening, self.forward.split(counts), self.backward.split(counts)))

    def __call__(self, signal: Tensor) -> Tensor:
        """ε = A·v."""
        return _filtered(signal, self.forward, causal=True)

    def adjoint(self, error: Tensor) -> Tensor:
        """Aᵀ·ε: the same filter, run backward in time."""
        return _filtered(error, self.backward, causal=False)


def _filtered(signal: Tensor, toeplitz: Tensor, *, causal: bool) -> Tensor:
    length = signal.shape[-1]
    order = toeplitz.shape[-2] - BLOCK
    before, after = (order, 0) if causal else (0, order)
    blocks = pad(signal, (before, after + -length % BLOCK)).unfold(-1, BLOCK + order, BLOCK)
    return (blocks.contiguous() @ toeplitz).flatten(-2)[..., :length]


def prediction_error(signal: Tensor, coefficients: Tensor) -> Tensor:
    """ε = A·v of Eq. 4.10, for a filter that is used once."""
    return Whitening.of(coefficients)(signal)


def whitening_gain(coefficients: Tensor, frequency: Tensor) -> Tensor:
    """|A(ω)|² at ``frequency`` in radians per sample. The noise's spectrum is σ² over this.

    The leading axes of ``coefficients[..., order]`` broadcast against ``frequency``.
    """
    turn = phasor(frequency)
    response = torch.zeros_like(turn)
    for tap in reversed(pad(coefficients, (1, 0), value=-1.0).to(turn.dtype).unbind(-1)):
        response = torch.addcmul(tap, response, turn)
    return power(response)


def lagged_products(signal: Tensor, order: int) -> Tensor:
    """Σ_t v(t)·v(t + m) for m from 0 to ``order``, as ``[..., order + 1]`` in float64."""
    # For speed, one matrix product sums over blocks, and its diagonals then sum within them.
    padded = pad(signal, (0, order + -signal.shape[-1] % LAG_BLOCK))
    blocks = padded.unfold(-1, LAG_BLOCK + order, LAG_BLOCK).double().contiguous()
    products = blocks[..., :LAG_BLOCK].mT @ blocks
    return products.unfold(-1, order + 1, 1).diagonal(dim1=-3, dim2=-2).sum(-1)


def autocorrelation(signal: Tensor, order: int) -> Tensor:
    """The biased estimate at lags 0 to ``order``, pooled over leading axes, in float64."""
    return lagged_products(signal, order).reshape(-1, order + 1).sum(0) / signal.numel()


def levinson(correlation: Tensor) -> tuple[Tensor, Tensor]:
    """Solve the Yule-Walker equations for ``correlation[..., order + 1]``.

    Returns:
        The reflection coefficients ``[..., order]``, and the variance of the prediction error.
    """
    variance = correlation[..., :1] + torch.finfo(correlation.dtype).tiny
    forward = correlation[..., 1:]
    backward = correlation[..., :-1]
    reflections = [forward[..., :0]]
    for _ in range(forward.shape[-1]):  # Schur's form, which needs no inner products
        reflection = (forward[..., :1] / variance).clamp(-LARGEST_REFLECTION, LARGEST_REFLECTION)
        variance = variance.addcmul(variance * reflection, reflection, value=-1)
        forward, backward = (
            forward.addcmul(reflection, backward, value=-1)[..., 1:],
            backward.addcmul(reflection, forward, value=-1)[..., :-1],
        )
        reflections.append(reflection)
    return torch.cat(reflections, -1), variance[..., 0]


def coefficients_of(reflections: Tensor) -> Tensor:
    """α from ``reflections[..., order]``. The filter is stable if they all lie within ±1."""
    coefficients = reflections[..., :0]
    for reflection in reflections[..., None].unbind(-2):
        earlier = torch.addcmul(coefficients, reflection, coefficients.flip(-1), value=-1)
        coefficients = torch.cat([earlier, reflection], -1)
    return coefficients
