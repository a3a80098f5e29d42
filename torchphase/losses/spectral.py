"""Costs between spectrograms."""

import math

import torch
from torch import Tensor

from torchphase.dsp.phasors import power


def complex_gaussian_nll(observed: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Negative log-likelihood of independent circular complex Gaussians, a scalar in nats.

    Σ |observed − mean|² / variance + ln(π·variance). The three broadcast; ``variance`` is positive.

    Examples:
        >>> import torch
        >>> from torchphase.losses import complex_gaussian_nll
        >>> complex_gaussian_nll(torch.tensor([1j, 1j]), torch.tensor(0j), torch.tensor(1.0))
        tensor(4.2895)
    """
    return gaussian_nll(observed - mean + 0j, variance).sum()


def gaussian_nll(error: Tensor, variance: Tensor) -> Tensor:
    """The negative log-density of each real or circular complex error."""
    if error.is_complex():
        return torch.addcdiv(torch.log(math.pi * variance), power(error), variance)
    return torch.addcdiv(torch.log(2 * math.pi * variance), error.square(), variance) / 2


def kl_divergence(observed: Tensor, model: Tensor) -> Tensor:
    """Generalised Kullback-Leibler divergence Σ x·ln(x/y) − x + y, a scalar.

    The two are magnitudes of any shapes that broadcast.

    Examples:
        >>> import torch
        >>> from torchphase.losses import kl_divergence
        >>> kl_divergence(torch.tensor([1.0, 0.0]), torch.tensor([1.0, 0.5]))
        tensor(0.5000)
    """
    floor = torch.finfo(model.dtype).tiny ** 0.5
    ratio = (observed + floor) / (model + floor)
    return (observed * ratio.log() - observed + model).sum()
