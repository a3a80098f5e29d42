"""The likelihood of a waveform in autoregressive noise."""

from torch import Tensor

from torchphase.losses.likelihoods import ARNoise


def ar_noise_nll(observed: Tensor, mean: Tensor, coefficients: Tensor, variance: Tensor) -> Tensor:
    """Negative logarithm of Eq. 4.10 of Morioka (2003), differentiable in every argument.

    Args:
        observed: y, ``[..., samples]``. Signals along the leading axes are independent.
        mean: Dθ, or any other model of the waveform.
        coefficients: α_1 to α_M of the noise.
        variance: σ² of the noise's excitation, a positive scalar.

    >>> ar_noise_nll(audio, synthesis, torch.tensor([0.9]), torch.tensor(1e-4)).backward()
    """
    return ARNoise()(observed, mean, variance, coefficients).sum()
