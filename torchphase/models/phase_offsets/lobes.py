"""The bins under the main lobes of a note's partials, which are all that the model explains.

Tensors here are ``[LOBE_BINS, partials, ...]``. Frames come last, where a CPU vectorises.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.stft import Stft, hann_spectrum

LOBE_BINS = 3
"""The bin nearest to a partial and its neighbours. Further out H nears 0, and has no logarithm."""

SILENCE = 1e-9
"""Magnitudes below this, for audio at a peak of 1, carry no phase."""


def partial_numbers(count: int, like: Tensor) -> Tensor:
    """p = 1, 2, ... as ``[partials, 1, ...]``, to broadcast with the slots ``like``."""
    numbers = torch.arange(1, count + 1, dtype=like.dtype, device=like.device)
    return numbers.reshape(-1, *[1] * like.dim())


def highest(values: Tensor) -> tuple[Tensor, Tensor]:
    """``values.max(0)``, with the last index on a tie. A CPU vectorises this, and not that."""
    peak = values.amax(0)
    rank = partial_numbers(len(values), peak)
    return peak, (values - peak).sign_().add_(1).mul_(rank).amax(0).long() - 1


def main_lobes(fundamental: Tensor, partials: int, stft: Stft) -> tuple[Tensor, Tensor, Tensor]:
    """The bins k with p_k = p for fundamentals in Hz, H(Ω_k − pω_1) there, and which are usable.

    A bin is unusable if it is nearer to another partial, or if its lobe reaches half the sample
    rate, where the mirror image of a real signal intrudes.
    """
    spacing = fundamental / stft.bin_width
    centre = partial_numbers(partials, spacing) * spacing
    side = partial_numbers(LOBE_BINS, centre) - (LOBE_BINS + 1) / 2
    bins = centre.round() + side
    usable = (centre < stft.bins - 3) & (2 * (bins - centre).abs() < spacing)
    return bins.long().clamp(0, stft.bins - 1), hann_spectrum(bins - centre), usable


def spectrogram_blocks(audio: Tensor, stft: Stft, frames: int) -> Iterator[tuple[int, Tensor]]:
    """``stft(audio)`` in blocks of ``frames``, each with the number of its first frame."""
    count = stft.frames(len(audio))
    margin = -(-stft.size // (2 * stft.hop))
    padded = pad(audio, (margin * stft.hop, (margin + 2) * stft.hop))
    for first in range(0, count, frames):
        size = min(frames, count - first)
        stretch = padded[first * stft.hop : (first + size + 2 * margin) * stft.hop]
        yield first, stft(stretch)[margin : margin + size]
