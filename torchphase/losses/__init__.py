"""Costs between observations and models. Each returns a sum, and is differentiable at silence."""

from torchphase.losses.spectral import complex_gaussian_nll, kl_divergence

__all__ = ["complex_gaussian_nll", "kl_divergence"]
