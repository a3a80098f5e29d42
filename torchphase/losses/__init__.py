"""Costs between observations and models. Each returns a sum, and is differentiable at silence."""

from torchphase.losses.autoregressive import ar_noise_nll
from torchphase.losses.log_complex import log_complex_cost
from torchphase.losses.spectral import complex_gaussian_nll, kl_divergence

__all__ = ["ar_noise_nll", "complex_gaussian_nll", "kl_divergence", "log_complex_cost"]
