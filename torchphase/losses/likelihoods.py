"""Likelihoods as modules: how far a recording is from a model's synthesis."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchphase.dsp.autoregression import (
    autocorrelation,
    coefficients_of,
    levinson,
    prediction_error,
)
from torchphase.dsp.phasors import power
from torchphase.errors import InputError, check_number
from torchphase.losses.log_complex import log_complex_error
from torchphase.losses.spectral import gaussian_nll
from torchphase.optim.parameters import Constants, Scalar


class Likelihood(nn.Module):
    """The negative log-likelihood of each bin or sample, in nats. Models lower its sum.

    A subclass gives ``forward(observed, mean, variance)``: complex spectrograms
    ``[channels, frames, bins]`` or real waveforms, and the variance that the prior expects of
    their difference. If it gives `reweighted` too, the closed-form steps lower it. Otherwise
    gradient descent does, from the Gaussian fit.

    Examples:
        >>> from torchphase.losses import Likelihood
        >>> class Laplace(Likelihood):
        ...     def forward(self, observed, mean, variance):
        ...         return 2 * ((observed - mean).abs().square() / variance + 1e-6).sqrt()
        >>> Laplace().reweightable  # so a model lowers it by Adam
        False
    """

    def reweighted(self, error: Tensor, variance: Tensor) -> Tensor:
        """The variance of a Gaussian whose cost, but for a constant, touches this one at ``error``.

        It must lie above it elsewhere, so that a step that lowers one lowers the other.
        """
        raise NotImplementedError

    @property
    def reweightable(self) -> bool:
        """Whether `reweighted` belongs to this ``forward``, and not to one that it overrides."""
        own = next(c for c in type(self).__mro__ if {"forward", "reweighted"} & vars(c).keys())
        return own is not Likelihood and "reweighted" in vars(own)


class Gaussian(Likelihood):
    """Independent Gaussian errors, which are circular if they are complex.

    The three arguments broadcast, and the result is in nats for each bin or sample.

    Examples:
        >>> import torch
        >>> from torchphase.losses import Gaussian
        >>> Gaussian()(torch.tensor([0j, 1j]), torch.tensor(0j), torch.tensor(1 / torch.pi))
        tensor([0.0000, 3.1416])
    """

    def forward(self, observed: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return gaussian_nll(observed - mean, variance)

    def reweighted(self, error: Tensor, variance: Tensor) -> Tensor:
        return variance


@dataclass(frozen=True)
class _Tails:
    degrees: Scalar


class StudentT(Likelihood):
    """Student's t errors, whose heavy tails let a fit ignore bins that it cannot explain.

    Shapes and units are those of `Likelihood`.

    Args:
        degrees: ν, the degrees of freedom at which that parameter starts. Many make it Gaussian.

    Examples:
        >>> import torch
        >>> from torchphase.losses import Gaussian, StudentT
        >>> outlier = torch.tensor(10j), torch.tensor(0j), torch.tensor(1.0)
        >>> round(float(StudentT()(*outlier)), 1), round(float(Gaussian()(*outlier)), 1)
        (17.4, 101.1)
    """

    def __init__(self, *, degrees: float = 8.0) -> None:
        super().__init__()
        check_number("degrees", degrees, 0.01, 1e4)
        self.degrees = degrees
        self.constants = Constants(_Tails(degrees))

    def forward(self, observed: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        half = self.constants(variance).degrees / 2
        size = 1.0 if observed.is_complex() else 0.5
        scale = half / size * variance
        tails = (half + size) * torch.log1p(power(observed - mean) / scale)
        return tails + size * torch.log(math.pi * scale) + (half.lgamma() - (half + size).lgamma())

    def reweighted(self, error: Tensor, variance: Tensor) -> Tensor:
        half = self.constants(variance).degrees / 2
        size = 1.0 if error.is_complex() else 0.5
        return torch.lerp(variance, power(error), size / (half + size))


class LogComplex(Likelihood):
    """Eq. 9–10 of Kirchhoff et al. (2014): |ln observed − ln mean|², weighted by |observed|²/σ².

    With that weight it is the Gaussian cost for small errors. Bins where the mean is 0, which lie
    outside all main lobes, cost nothing. It takes complex spectrograms, and gives a cost per bin.

    Examples:
        >>> import torch
        >>> from torchphase.losses import LogComplex
        >>> mean = torch.tensor([1 + 0j, 1j, 0j])  # right, a quarter turn off, and no partial
        >>> LogComplex()(torch.tensor(1 + 0j), mean, torch.tensor(1.0))
        tensor([0.0000, 2.4674, 0.0000])
    """

    def forward(self, observed: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        if not observed.is_complex():
            raise InputError("the log-complex likelihood compares spectrograms, not waveforms")
        return log_complex_error(observed, mean) * (power(observed) / variance * (mean != 0))


class ARNoise(Likelihood):
    """Autoregressive noise, Eq. 4.9–4.10 of Morioka (2003). ``variance`` is its excitation's.

    On a spectrogram this is Whittle's form, in which a bin's variance is divided by |A(ω)|², and
    each frame has a filter of its own. Unless ``coefficients`` are given, the filter is the one
    that suits the error best, from the Yule-Walker equations. It takes ``[..., samples]`` or
    complex ``[..., frames, bins]``, and gives nats in the same shape.

    Args:
        order: M of that filter.

    Examples:
        >>> import torch
        >>> from torchphase.losses import ARNoise
        >>> error = 0.9 ** torch.arange(4.0)  # what the filter makes of one impulse
        >>> ARNoise()(error, torch.zeros(4), torch.tensor(1.0), torch.tensor([0.9]))
        tensor([1.4189, 0.9189, 0.9189, 0.9189])
    """

    def __init__(self, *, order: int = 12) -> None:
        super().__init__()
        check_number("order", order, 0, 64, whole=True)
        self.order = order

    def forward(
        self, observed: Tensor, mean: Tensor, variance: Tensor, coefficients: Tensor | None = None
    ) -> Tensor:
        error = observed - mean
        if error.is_complex():  # A is of minimum phase, so ln|A| sums to 0 over the bins
            return gaussian_nll(error * self._response(error, variance, coefficients), variance)
        if coefficients is None:
            coefficients = _yule_walker(autocorrelation(error, self.order)).to(error)
        return gaussian_nll(prediction_error(error, coefficients), variance)

    def reweighted(self, error: Tensor, variance: Tensor) -> Tensor:
        return variance / power(self._response(error, variance, None))

    def _response(self, error: Tensor, variance: Tensor, coefficients: Tensor | None) -> Tensor:
        """A(ω) at the bins."""
        bins = error.shape[-1]
        if coefficients is None:
            turn = torch.linspace(0, math.pi, bins, dtype=torch.float64, device=error.device)
            lags = torch.arange(min(self.order, bins // 2) + 1, device=error.device)
            spectrum = (power(error) / variance).double() + 1e-6
            coefficients = _yule_walker(spectrum @ torch.cos(turn[:, None] * lags)).to(variance)
        taps = nn.functional.pad(-coefficients, (1, 0), value=1.0)
        return torch.fft.rfft(taps, 2 * (bins - 1))


def _yule_walker(correlation: Tensor) -> Tensor:
    return coefficients_of(levinson(correlation)[0])


def checked_likelihood(likelihood: object, default: Likelihood) -> Likelihood:
    """A model's ``likelihood`` argument, where None stands for its default."""
    if likelihood is not None and not isinstance(likelihood, Likelihood):
        raise InputError(f"likelihood must be a torchphase.losses.Likelihood, not {likelihood!r}")
    return default if likelihood is None else likelihood
