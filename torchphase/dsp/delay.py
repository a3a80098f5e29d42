"""Fractional delays between sensors: applying them, undoing them and measuring them.

Delays are in samples, and positive for a later arrival. They act as a linear phase, which is exact
for band-limited signals and needs no matrix. Equations are those of Triki and Slock.
"""

import math

import torch
from torch import Tensor

from torchphase.dsp.peaks import parabola
from torchphase.dsp.phasors import phasor, power
from torchphase.dsp.stft import fast_size

GUARD = 64
"""Zeros past the longest delay, in which the ringing of a cut dies away before it wraps round."""

INVERTED = 0.95
"""A negative correlation counts this much. A tone of odd partials equals its own inverse half a
period later, and that tie should go to the positive gain."""


def padded_size(length: int, reach: float) -> int:
    """An even, fast FFT size at which delays of up to ``reach`` samples do not wrap round."""
    return 2 * fast_size(math.ceil((length + reach) / 2) + GUARD)


def steering(delay: Tensor, gain: Tensor, size: int) -> Tensor:
    """The frequency response of β·H_τ in Eq. 5, as ``[..., size // 2 + 1]``."""
    return gain[..., None] * phasor(-delay[..., None] * _frequencies(size, delay))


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
    size, tiny = 2 * (observed.shape[-1] - 1), torch.finfo(observed.dtype).tiny
    cross = observed * source.conj()
    delay = _correlation_peak(torch.fft.irfft(cross, size), math.ceil(reach)).clamp(-reach, reach)

    omega = _frequencies(size, delay)
    count = torch.ones_like(omega)
    count[1:-1] = 2  # these bins stand for their mirror images too
    aligned = cross * phasor(delay[..., None] * omega)
    value = aligned.real @ count
    slope = -(aligned.imag @ (count * omega))
    bend = -(aligned.real @ (count * omega.square()))
    step = (-slope / bend.where(bend.abs() > tiny, math.inf)).clamp(-0.5, 0.5)
    step = (delay + step).clamp(-reach, reach) - delay
    energy = power(source) @ count + size * ridge
    gain = (value + step * (slope + step * bend / 2)) / energy.where(energy > tiny, math.inf)
    return torch.where(gain == 0, 0.0, delay + step), gain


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


def _frequencies(size: int, like: Tensor) -> Tensor:
    """Radians per sample of each bin."""
    return torch.linspace(0, math.pi, size // 2 + 1, dtype=like.dtype, device=like.device)
