"""Complex values and angles, with finite gradients at zero."""

import math

import torch
from torch import Tensor


def power(values: Tensor) -> Tensor:
    """Squared magnitude of real or complex values. Quicker than ``abs``, and smooth at zero."""
    if not values.is_complex():
        return values.square()
    if values.requires_grad:
        return torch.addcmul(values.real.square(), values.imag, values.imag)
    return torch.add(*torch.view_as_real(values.resolve_conj()).square().unbind(-1))


def magnitude(values: Tensor) -> Tensor:
    """Absolute value, floored far below any sound so that its gradient at zero is zero."""
    return power(values).clamp(min=torch.finfo(values.dtype).tiny ** 0.5).sqrt()


def angle(values: Tensor) -> Tensor:
    """The argument, with a gradient of zero far below any sound."""
    if not values.requires_grad:
        return values.angle()
    return values.where(power(values) > torch.finfo(values.dtype).tiny ** 0.5, 1).angle()


def least_divisor(like: Tensor) -> float:
    """Far below any sound, yet with a square that is a normal number, as gradients need."""
    return torch.finfo(like.dtype).tiny ** 0.45


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle)."""
    return torch.complex(angle.cos(), angle.sin())


def wrap(angle: Tensor) -> Tensor:
    """The equivalent angle in [−π, π)."""
    return torch.remainder(angle + math.pi, 2 * math.pi) - math.pi
