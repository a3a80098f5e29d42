"""Scores of waveforms."""

import torch
from torch import Tensor


def si_sdr(estimate: Tensor, reference: Tensor, *, ceiling: float = 60.0) -> Tensor:
    """The scale-invariant signal-to-distortion ratio (Le Roux et al., 2019) along the last axis.

    From ``[..., samples]`` to ``[...]`` in dB. It saturates smoothly at ±``ceiling``.

    Examples:
        >>> import torch
        >>> from torchphase.losses import si_sdr
        >>> round(float(si_sdr(torch.tensor([5.0, 0.5]), torch.tensor([1.0, 0.0]))), 1)
        20.0
    """
    first, second = (
        torch.nn.functional.normalize(x, dim=-1, eps=1e-18) for x in (estimate, reference)
    )
    cosine = (first * second).sum(-1, keepdim=True)
    least = 10 ** (-ceiling / 10)
    target = cosine[..., 0].square()
    error = (first - cosine * second).square().sum(-1)
    return 10 * torch.log10((target + least) / (error.maximum(1 - target - 1e-4) + least))
