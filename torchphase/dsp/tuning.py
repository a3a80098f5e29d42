"""Between Hz and MIDI numbers."""

import math

import torch
from torch import Tensor

from torchphase.dsp.phasors import phasor


def midi_to_hz(pitch: Tensor) -> Tensor:
    """Hz from fractional MIDI numbers of any shape, with A4 = 69 at 440 Hz.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import midi_to_hz
        >>> midi_to_hz(torch.tensor([57.0, 69.0]))
        tensor([220., 440.])
    """
    return 440 * torch.exp2((pitch - 69) / 12)


def hz_to_midi(frequency: Tensor) -> Tensor:
    """Fractional MIDI numbers from positive frequencies in Hz, of any shape.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import hz_to_midi
        >>> hz_to_midi(torch.tensor([440.0, 415.0]))
        tensor([69.0000, 67.9873])
    """
    return 69 + 12 * torch.log2(frequency / 440)


def partial_ratios(inharmonicity: Tensor, partials: int) -> Tensor:
    """f_n / f_1 = n·√((1 + B·n²) / (1 + B)) of a stiff string, ``[..., partials]``."""
    number = torch.arange(1, partials + 1, dtype=inharmonicity.dtype, device=inharmonicity.device)
    stiffness = inharmonicity[..., None]
    return number * ((1 + stiffness * number.square()) / (1 + stiffness)).sqrt()


def detuning(pitch: Tensor, weight: Tensor | float = 1.0, dim: int | None = None) -> Tensor:
    """Semitones, within ±½, by which MIDI pitches lie above whole numbers: a circular mean."""
    return (weight * phasor(2 * math.pi * pitch.frac())).sum(dim).angle() / (2 * math.pi)


def interval(cents: int) -> str:
    """In words, such as ``2 semitones lower``."""
    count = abs(cents) // 100
    size = f"{abs(cents)} cents" if cents % 100 else f"{count} semitone{'s' * (count > 1)}"
    return f"{size} {'lower' if cents < 0 else 'higher'}"
