"""Fractional delays between sensors: applying them, undoing them and measuring them.

Delays are in samples, and positive for a later arrival. They act through a windowed sinc, so that
no result depends on the size of the FFT that applies it. Equations are those of Triki and Slock.
"""

import math

import torch
from torch import Tensor

from torchphase.dsp.peaks import parabola
from torchphase.dsp.phasors import power
from torchphase.dsp.stft import fast_size

TAPS = 64
"""Of the windowed sinc, on either side. It is flat within 0.1 dB up to 0.48 of the sample rate."""

NUDGE = 0.01
"""Samples between the three lags that give the correlation's slope and curvature."""

INVERTED = 0.95
"""A negative correlation counts this much. A tone of odd partials equals its own inverse half a
period later, and that tie should go to the positive gain."""


def padded_size(length: int, reach: float) -> int:
    """An even, fast FFT size at which delays of up to ``reach`` samples do not wrap round."""
    return 2 * fast_size(math.ceil(length / 2 + reach) + TAPS + 2)


def steering(delay: Tensor, gain: Tensor, size: int) -> Tensor:
    """The frequency response of β·H_τ in Eq. 5, as ``[..., size // 2 + 1]``."""
    lag, weight = _windowed_sinc(delay)
    response = delay.new_zeros(*delay.shape, size)
    return torch.fft.rfft(response.scatter_add_(-1, lag % size, gain[..., None] * weight.to(gain)))


def delayed(signal: Tensor, delay: Tensor, *, reach: float) -> Tensor:
    """``signal[..., samples]`` later by ``delay[...]`` samples, with silence outside it.

    The leading axes broadcast, and both arguments are differentiable. ``reach`` bounds the size of
    the delays, so that none has to be read back from the device.
    """
    length = signal.shape[-1]
    size = padded_size(length, reach)
    response = steering(delay, torch.ones_like(delay), size)
    return torch.fft.irfft(torch.fft.rfft(signal, size) * response, size)[..., :length]


def delay_and_sum(spectra: Tensor, response: Tensor) -> Tensor:
    """Table 1's beam: each sensor advanced by its delay and weighted by β/Σβ², then summed.

    ``spectra`` and their `steering` are ``[..., sensors, bins]``. No gain at all gives silence.
    """
    energy = power(response[..., :1]).sum(-2)
    return (spectra * response.conj()).sum(-2) / torch.where(energy > 0, energy, 1.0)


def delay_and_gain(
    observed: Tensor, source: Tensor, *, reach: float, ridge: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """The τ (Eq. 8) and β (Eq. 9) for which β·source(t − τ) is nearest to what was observed.

    The peak of the correlation is found among whole lags, placed by a parabola, and then refined
    by a Newton step on the band-limited correlation itself.

    Args:
        observed: ``[..., bins]``, an ``rfft`` at `padded_size`.
        source: The same, broadcasting with ``observed``.
        reach: The largest delay either way. A periodic source fixes it only modulo its period.
        ridge: Added to the source's sum of squared samples in Eq. 9.

    Returns:
        Delay and gain, each ``[...]``. The gain is negative for a sensor of opposite polarity.
        Both are 0 where either signal is silent.
    """
    size = 2 * (observed.shape[-1] - 1)
    tiny = torch.finfo(observed.dtype).tiny
    correlation = torch.fft.irfft(observed * source.conj(), size)
    delay = _correlation_peak(correlation, math.ceil(reach)).clamp(-reach, reach)

    nudges = NUDGE * torch.arange(-1, 2, dtype=torch.float64, device=delay.device)
    lag, weight = _windowed_sinc(delay[..., None] + nudges)
    near = correlation.gather(-1, lag.flatten(-2) % size).view_as(weight)
    before, value, after = (near * weight).sum(-1).unbind(-1)
    slope = (after - before) / (2 * NUDGE)
    bend = (after - 2 * value + before) / NUDGE**2
    step = (-slope / bend.where(bend.abs() > tiny, math.inf)).clamp(-0.5, 0.5)
    step = (delay + step).clamp(-reach, reach) - delay
    powers = power(source)  # the inner bins stand for their mirror images too
    energy = (2 * powers.sum(-1) - powers[..., 0] - powers[..., -1]) / size + ridge
    gain = (value + step * (slope + step * bend / 2)) / energy.where(energy > tiny, math.inf)
    return torch.where(gain == 0, 0.0, delay + step).to(delay), gain.to(delay)


def _correlation_peak(correlation: Tensor, lags: int) -> Tensor:
    """The fractional lag, within about ±``lags``, of a circular correlation's largest size."""
    lag = torch.arange(-lags - 1, lags + 2, device=correlation.device)
    near = correlation.index_select(-1, lag % correlation.shape[-1])
    sign = near[..., 1:-1].sign()
    before, at, after = (sign * values for values in near.unfold(-1, 3, 1).unbind(-1))
    shift, depth = parabola(-before, -at, -after)
    height = -depth * ((at >= before) & (at >= after) | (lag[1:-1].abs() == lags))
    height = height * torch.where(sign < 0, INVERTED, 1.0)
    return (lag[1:-1] + shift).gather(-1, height.argmax(-1, keepdim=True))[..., 0]


def _windowed_sinc(delay: Tensor) -> tuple[Tensor, Tensor]:
    """The whole lags around each delay, and their weights in float64, on a new last axis."""
    lag = delay.floor().long()[..., None] + torch.arange(1 - TAPS, TAPS + 1, device=delay.device)
    distance = lag - delay.double()[..., None]
    return lag, torch.sinc(distance) * torch.cos(distance * (math.pi / 2 / TAPS)) ** 4
