"""Normal equations for a curve that is interpolated between knots."""

import torch
from torch import Tensor

from torchphase.models.periodic.voices import Voice


def normal_equations(
    voice: Voice, rising: Tensor, regressor: Tensor, target: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Of target ≈ regressor·curve, for a curve that goes from knot to knot as ``rising`` does.

    Returns the right-hand side, the diagonal and the band beside it, as means over a frame.
    """
    falling, weight = 1 - rising, voice.link[:, None] / len(rising)
    own, following = ((regressor * target) @ torch.stack([falling, rising], 1) * weight).T
    shapes = torch.stack([falling.square(), rising.square(), falling * rising], 1)
    first, second, beside = (regressor.square() @ shapes * weight).T
    return own + following.roll(1), first + second.roll(1), beside
