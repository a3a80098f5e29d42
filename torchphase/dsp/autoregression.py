"""Autoregressive noise: v(t) = Σ α_m·v(t − m) + ε(t), Eq. 4.9 of Morioka (2003)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.phasors import phasor, power

BLOCK = 32
"""Samples filtered by one row of a matrix product, which is quicker than a convolution."""

LARGEST_REFLECTION = 0.99999
"""Keeps the poles inside the unit circle after rounding to float32."""


def prediction_error(signal: Tensor, coefficients: Tensor) -> Tensor:
    """ε = A·v of Eq. 4.10 for ``signal[..., samples]``, which is zero before its start.

    ``coefficients`` are α_1 to α_M. There may be none.
    """
    order, length = len(coefficients), signal.shape[-1]
    taps = pad(_error_filter(coefficients), (BLOCK - 1, BLOCK - 1))
    toeplitz = taps.unfold(0, BLOCK, 1).flip(0)
    blocks = pad(signal, (order, -length % BLOCK)).unfold(-1, BLOCK + order, BLOCK)
    return (blocks.flatten(0, -2) @ toeplitz).reshape(*signal.shape[:-1], -1)[..., :length]


def prediction_error_adjoint(error: Tensor, coefficients: Tensor) -> Tensor:
    """Aᵀ·ε: the same filter, run backward in time."""
    return prediction_error(error.flip(-1), coefficients).flip(-1)


def whitening_gain(coefficients: Tensor, frequency: Tensor) -> Tensor:
    """|A(ω)|² at ``frequency`` in radians per sample. The noise's spectrum is σ² over this."""
    turn = phasor(frequency)
    response = torch.zeros_like(turn)
    for coefficient in coefficients.flip(0):
        response = (response + coefficient) * turn
    return power(1 - response)


def autocorrelation(signal: Tensor, order: int) -> Tensor:
    """The biased estimate at lags 0 to ``order``, pooled over leading axes, in float64."""
    flat = pad(signal.double(), (0, order)).flatten()
    products = [flat[lag:] @ flat[: len(flat) - lag] for lag in range(order + 1)]
    return torch.stack(products) / signal.numel()


def levinson(correlation: Tensor) -> tuple[Tensor, Tensor]:
    """Solve the Yule-Walker equations for ``correlation[..., order + 1]``.

    Returns:
        The reflection coefficients ``[..., order]``, and the variance of the prediction error.
    """
    variance = correlation[..., :1] + torch.finfo(correlation.dtype).tiny
    forward, backward = correlation[..., 1:], correlation[..., :-1]
    reflections = [forward[..., :0]]
    for _ in range(forward.shape[-1]):  # Schur's form, which needs no inner products
        reflection = (forward[..., :1] / variance).clamp(-LARGEST_REFLECTION, LARGEST_REFLECTION)
        variance = variance * (1 - reflection.square())
        forward, backward = (
            (forward - reflection * backward)[..., 1:],
            (backward - reflection * forward)[..., :-1],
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


def _error_filter(coefficients: Tensor) -> Tensor:
    return pad(-coefficients, (1, 0), value=1.0)
