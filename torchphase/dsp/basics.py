"""Small conversions that every model needs, with finite gradients at zero."""

import math

import torch
from torch import Tensor


def midi_to_hz(pitch: Tensor) -> Tensor:
    """Frequency of a fractional MIDI number, with A4 = 69 at 440 Hz."""
    return 440 * torch.exp2((pitch - 69) / 12)


def hz_to_midi(frequency: Tensor) -> Tensor:
    """Fractional MIDI number of a frequency in Hz."""
    return 69 + 12 * torch.log2(frequency / 440)


def power(values: Tensor) -> Tensor:
    """Squared magnitude of real or complex values. Quicker than ``abs``, and smooth at zero."""
    if not values.is_complex():
        return values.square()
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def magnitude(values: Tensor) -> Tensor:
    """Absolute value, floored far below any sound so that its gradient at zero is zero."""
    return power(values).clamp(min=torch.finfo(values.dtype).tiny ** 0.5).sqrt()


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle)."""
    return torch.complex(angle.cos(), angle.sin())


def wrap(angle: Tensor) -> Tensor:
    """The equivalent angle in [−π, π)."""
    return torch.remainder(angle + math.pi, 2 * math.pi) - math.pi


def detuning(pitch: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """Semitones, within ±½, by which MIDI pitches lie above whole numbers: a circular mean."""
    return (weight * phasor(2 * math.pi * pitch.frac())).sum().angle() / (2 * math.pi)


def peak_level(audio: Tensor) -> Tensor:
    """The largest absolute sample, or 1 for silence: dividing by it frees a fit from the level."""
    peak = audio.detach().abs().amax()
    return torch.where(peak > torch.finfo(peak.dtype).tiny, peak, 1.0)


def downmix(audio: Tensor) -> Tensor:
    """Average ``[channels, samples]`` to one channel, in which opposite phases do not cancel.

    A channel that opposes the loudest one is turned over first.
    """
    if len(audio) == 1:
        return audio[0]
    centred = (audio - audio.mean(-1, keepdim=True)).detach() / peak_level(audio)
    products = centred @ centred.T
    with_loudest = products.index_select(0, products.diagonal().argmax()[None])[0]
    return (torch.where(with_loudest < 0, -1.0, 1.0)[:, None] * audio).mean(0)
