"""Peaks between the samples of a curve or a spectrum."""

import torch
from torch import Tensor


def parabola(before: Tensor, at: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """The position, within ±1, and the value of the minimum through three points."""
    slope = before - after
    curvature = (before + after).sub(at, alpha=2)
    shift = (slope / curvature.clamp(min=torch.finfo(at.dtype).tiny ** 0.5)).clamp(-2, 2) / 2
    return shift, torch.addcmul(at, slope, shift, value=-0.25)


def nearest(rising: Tensor, values: Tensor) -> Tensor:
    """The index of the nearest of ``rising`` to each value."""
    return torch.searchsorted((rising[1:] + rising[:-1]) / 2, values)


def harmonic_sum(
    spectra: Tensor, frame: Tensor, position: Tensor, ratios: Tensor, weight: Tensor | None = None
) -> Tensor:
    """The salience of candidate pitches: a spectrum summed over the partials of each.

    Args:
        spectra: Compressed magnitudes, ``[frames, bins]``. They are interpolated between bins.
        frame: ``[...]``, the spectrum to read.
        position: ``[..., partials]``, in fractional bins.
        ratios: ``[candidates]``, by which all partials are moved together.
        weight: Of each partial, shaped as ``position``.

    Returns:
        ``[..., candidates]``.
    """
    bins = spectra.shape[1]
    place = (position[..., None] * ratios).clamp_(max=bins - 1.001)
    below = place.long().add_(bins * frame[..., None, None]).flatten()
    flat = spectra.flatten()
    height = flat.index_select(0, below).lerp_(
        flat[1:].index_select(0, below), place.frac_().flatten()
    )
    height = height.view_as(place)
    return (height if weight is None else height * weight[..., None]).sum(-2)
