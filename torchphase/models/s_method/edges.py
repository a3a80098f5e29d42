"""Signals continued past their ends, so that being cut off does not smear their components."""

from functools import partial

import torch
from torch import Tensor

from torchphase.dsp.phasors import least_divisor, power
from torchphase.optim.conjugate_gradients import conjugate_gradients

STEPS = 32
"""Of conjugate gradients. A few tones converge in this many."""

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
    length = known.shape[-1]
    forward, back = (
        (torch.fft.fft, torch.fft.ifft) if known.is_complex() else (torch.fft.rfft, torch.fft.irfft)
    )
    taper = torch.hann_window(length, dtype=known.real.dtype, device=known.device)
    # The known samples meet at lags of up to 2·count, and the predicted ones at up to 3·count.
    spectrum, wider = (power(forward(known * taper, times * count)) for times in (4, 6))
    peak = wider.amax(-1, keepdim=True) + least_divisor(wider)
    spectrum, wider = spectrum / peak + RIDGE, wider / peak + RIDGE

    def filtered(response: Tensor, values: Tensor) -> Tensor:
        return back(forward(values, 4 * count) * response, 4 * count)[..., :length]

    # With less memory, rounding grows until float32 and float64 predict different signals.
    apply, undo = partial(filtered, spectrum), partial(filtered, 1 / spectrum)
    weights = conjugate_gradients(apply, known, STEPS, undo, batched=True, memory=STEPS)
    return back(forward(weights, 6 * count) * wider, 6 * count)[..., length : length + count]
