"""Costs between observations and models, as functions and as modules. All are finite at silence."""

from torchphase.losses.autoregressive import ar_noise_nll
from torchphase.losses.likelihoods import ARNoise, Gaussian, Likelihood, LogComplex, StudentT
from torchphase.losses.log_complex import log_complex_cost
from torchphase.losses.spectral import complex_gaussian_nll, kl_divergence
from torchphase.losses.waveform import si_sdr

__all__ = [
    "ARNoise",
    "Gaussian",
    "Likelihood",
    "LogComplex",
    "StudentT",
    "ar_noise_nll",
    "complex_gaussian_nll",
    "kl_divergence",
    "log_complex_cost",
    "si_sdr",
]
