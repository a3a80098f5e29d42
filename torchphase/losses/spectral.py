"""Costs between spectrograms."""

import math

import torch
from torch import Tensor

from torchphase.dsp.basics import power


def complex_gaussian_nll(observed: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Negative log-likelihood of independent circular complex Gaussians.

    Σ |observed − mean|² / variance + ln(π·variance). The three broadcast; ``variance`` is positive.
    """
    return (power(observed - mean) / variance + torch.log(math.pi * variance)).sum()


def kl_divergence(observed: Tensor, model: Tensor) -> Tensor:
    """Generalised Kullback-Leibler divergence Σ x·ln(x/y) − x + y of non-negative tensors."""
    floor = torch.finfo(model.dtype).tiny ** 0.5
    ratio = (observed + floor) / (model + floor)
    return (observed * ratio.log() - observed + model).sum()
