"""Signals continued past their ends, so that being cut off does not smear their components."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchphase.dsp.basics import power
from torchphase.models.s_method.numerics import least_divisor

STEPS = 16
"""Of conjugate gradients. More do not improve the components."""

RIDGE = 1e-5
"""White noise assumed under the spectrum's peak, which keeps the solution tame in float32."""


def extended(signal: Tensor, margin: int) -> Tensor:
    """``signal[channels, samples]`` with ``margin`` predicted samples that fade out at each end."""
    context = min(2 * margin, signal.shape[-1])
    ends = torch.stack([signal[:, :context].flip(-1), signal[:, -context:]])
    taper = torch.hann_window(2 * margin, dtype=signal.real.dtype, device=signal.device)
    before, after = _predicted(ends, margin) * taper[margin:]
    return torch.cat([before.flip(-1), signal, after], -1)


def _predicted(known: Tensor, count: int) -> Tensor:
    """The next samples' mean, for a Gaussian process with the known samples' own periodogram."""
    length, size = known.shape[-1], 6 * count
    forward, back = (
        (torch.fft.fft, torch.fft.ifft) if known.is_complex() else (torch.fft.rfft, torch.fft.irfft)
    )
    taper = torch.hann_window(length, dtype=known.real.dtype, device=known.device)
    spectrum = power(forward(known * taper, size))
    spectrum = spectrum / (spectrum.amax(-1, keepdim=True) + least_divisor(spectrum)) + RIDGE

    def filtered(values: Tensor, response: Tensor, samples: int = length) -> Tensor:
        return back(forward(values, size) * response, size)[..., :samples]

    weights = _solve(lambda v: filtered(v, spectrum), lambda v: filtered(v, 1 / spectrum), known)
    return filtered(weights, spectrum, length + count)[..., length:]


def _solve(
    apply: Callable[[Tensor], Tensor], roughly_undo: Callable[[Tensor], Tensor], target: Tensor
) -> Tensor:
    """Preconditioned conjugate gradients along the last axis."""

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return (left.conj() * right).real.sum(-1, keepdim=True)

    solution, error, direction = torch.zeros_like(target), target, roughly_undo(target)
    size = dot(error, direction)
    for _ in range(STEPS):
        image = apply(direction)
        step = size / (dot(direction, image) + least_divisor(size))
        solution, error = solution + step * direction, error - step * image
        guess = roughly_undo(error)
        size, last = dot(error, guess), size
        direction = guess + size / (last + least_divisor(size)) * direction
    return solution
