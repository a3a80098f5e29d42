"""The likelihood of a waveform in autoregressive noise."""

from torch import Tensor

from torchphase.losses.likelihoods import ARNoise


def ar_noise_nll(observed: Tensor, mean: Tensor, coefficients: Tensor, variance: Tensor) -> Tensor:
    """Negative logarithm of Eq. 4.10 of Morioka (2003), a differentiable scalar in nats.

    Args:
        observed: y, ``[..., samples]``. Signals along the leading axes are independent.
        mean: Dθ, or any other model of the waveform.
        coefficients: α_1 to α_M of the noise, ``[order]``.
        variance: σ² of the noise's excitation, a positive scalar.

    Examples:
        >>> import torch
        >>> from torchphase.losses import ar_noise_nll
        >>> mean, alpha = torch.zeros(2, requires_grad=True), torch.tensor([0.5])
        >>> ar_noise_nll(torch.tensor([1.0, 0.5]), mean, alpha, torch.tensor(1.0)).backward()
        >>> mean.grad + 0
        tensor([-1.,  0.])
    """
    return ARNoise()(observed, mean, variance, coefficients).sum()
