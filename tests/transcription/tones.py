"""Additive tones with known notes."""

import math

import torch

from torchphase import ComplexBasis
from torchphase.dsp import midi_to_hz

RATE = 16000
FALLING = [1 / p for p in range(1, 13)]
HOLLOW = [(1 if p % 2 else 0.05) / p for p in range(1, 13)]


def tone(pitch, amplitudes=FALLING, *, rate=RATE, seconds=1.0, vibrato=0.0, decay=0.0):
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    hertz = midi_to_hz(pitch + vibrato * torch.sin(2 * math.pi * 5.5 * time))
    number = torch.arange(1, len(amplitudes) + 1)
    phase = 2 * math.pi * (hertz.cumsum(0)[:, None] / rate * number + torch.rand(len(number)))
    audible = torch.tensor(amplitudes).double() * (number * hertz.max() < rate / 2)
    attack = 0.003 if decay else 0.02
    fade = (time / attack).clamp(max=1) * ((seconds - time) / 0.02).clamp(max=1)
    return (0.1 * fade * (-decay * time).exp() * (phase.cos() @ audible)).float()


def melody(pitches, seconds, **how):
    """One after another from 0.3 s on, and then half a second of silence."""
    played = torch.cat([tone(pitch, seconds=seconds, **how) for pitch in pitches])
    return torch.nn.functional.pad(played, (round(0.3 * RATE), RATE // 2))


def transcribed(audio, rate=RATE, **options):
    return ComplexBasis().transcribe(audio, rate, **options).notes


def pitches(audio, rate=RATE, **options):
    return sorted(transcribed(audio, rate, **options).pitch.tolist())
