"""Signals continued past their ends, so that being cut off does not smear their components."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchphase.dsp.phasors import least_divisor, power
from torchphase.models.s_method.timeline import Timeline
from torchphase.optim.conjugate_gradients import conjugate_gradients

STEPS = 32
"""Of conjugate gradients. A few tones converge in this many."""

RIDGE = 1e-5
"""White noise assumed under the spectrum's peak, which keeps the solution tame in float32."""


def context_of(length: int, margin: int) -> int:
    """Samples at either end of a signal from which its margin is predicted."""
    return min(2 * margin, length)


def extended(signals: Sequence[Tensor], timeline: Timeline) -> Tensor:
    """``[channels, samples]``: the signals on their timeline, with predicted ends that fade out."""
    like = signals[0]
    margin = timeline.segments.margin
    context = context_of(like.shape[1], margin)
    starts = torch.stack([signal[:, :context] for signal in signals])
    ends = torch.stack([signal[:, -context:] for signal in signals])
    taper = torch.hann_window(2 * margin, dtype=like.real.dtype, device=like.device)
    before, after = _predicted(torch.stack([starts.flip(-1), ends]), margin) * taper[margin:]
    zero = like.new_zeros(len(like), 1)
    rests = [
        zero.expand(-1, rows * timeline.segments.stft.hop - length - 2 * margin)
        for rows, length in zip(timeline.rows, timeline.lengths, strict=True)
    ]
    pieces = zip(before.flip(-1), signals, after, rests, strict=True)
    return torch.cat([piece for own in pieces for piece in own], -1)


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
    spectrum = spectrum / peak + RIDGE
    wider = wider / peak + RIDGE

    def filtered(response: Tensor, values: Tensor) -> Tensor:
        return back(forward(values, 4 * count) * response, 4 * count)[..., :length]

    # With less memory, rounding grows until float32 and float64 predict different signals.
    apply = partial(filtered, spectrum)
    undo = partial(filtered, 1 / spectrum)
    weights = conjugate_gradients(apply, known, STEPS, undo, batched=True, memory=STEPS)
    return back(forward(weights, 6 * count) * wider, 6 * count)[..., length : length + count]
