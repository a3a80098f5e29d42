"""Tones with known parameters."""

import math

import scipy.signal
import torch

from torchphase.score import Notes

RATE = 8000
ALPHA = (1.2, -0.8, 0.3, -0.1)


def tone(f0, seconds=0.5, *, amplitudes=(1, 0.5, 0.3, 0.2), stiffness=0.0, rate=RATE):
    """``f0`` is the first partial's frequency: a number, or one for each sample."""
    frequency = torch.as_tensor(f0, dtype=torch.float64).expand(round(seconds * rate))
    phase = 2 * math.pi / rate * frequency.cumsum(0)
    return sum(
        size * (n * math.sqrt((1 + stiffness * n * n) / (1 + stiffness)) * phase + n * n).cos()
        for n, size in enumerate(amplitudes, 1)
    )


def in_noise(signal, snr):
    white = torch.randn(len(signal)).double().numpy()
    noise = torch.from_numpy(scipy.signal.lfilter([1], [1, *(-a for a in ALPHA)], white))
    return signal + noise * (signal.std() / noise.std() * 10 ** (-snr / 20))


def held(*frequencies, seconds=0.5):
    """One part for each frequency, from start to end."""
    pitches = (69 + 12 * math.log2(hz / 440) for hz in frequencies)
    return Notes.from_rows((0, seconds, pitch, f"part {i}") for i, pitch in enumerate(pitches))


def cents(found, true):
    return 1200 * (found / true).log2().abs()
