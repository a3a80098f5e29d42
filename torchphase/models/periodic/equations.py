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
    falling, weight = 1 - rising, voice.link / len(rising)
    own, following = torch.stack([falling, rising]) @ (regressor * target).T * weight
    shapes = torch.stack([falling.square(), rising.square(), falling * rising])
    first, second, beside = shapes @ regressor.square().T * weight
    return own + following.roll(1), first + second.roll(1), beside
