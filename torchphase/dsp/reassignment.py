"""The frequency at which each bin's phase turns (Auger and Flandrin, 1995)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.phasors import power
from torchphase.dsp.stft import Stft

REACH = 3.0
"""No bin's frequency lies more bins than this from its centre."""


def instantaneous_frequency(
    stft: Stft, audio: Tensor, bins: int | None = None
) -> tuple[Tensor, Tensor]:
    """The power of ``stft(audio)``, and each bin's frequency in bins: exact for a steady sinusoid.

    The Hann window and its derivative are both sums of three sinusoids, so their transforms follow
    from neighbouring bins of one transform without a window. ``bins`` limits them to the lowest.
    """
    length, half = audio.shape[-1], stft.size // 2
    padded = pad(audio, (half, (stft.frames(length) - 1) * stft.hop + half - length))
    bins = min(bins or stft.bins, stft.bins)
    plain = torch.fft.rfft(padded.unfold(-1, stft.size, stft.hop))[..., : bins + 1] / stft.size
    plain = torch.cat([plain[..., 1:2].conj(), plain, plain[..., -2:-1].conj()], -1)[
        ..., : bins + 2
    ]
    below, centre, above = plain[..., :-2], plain[..., 1:-1], plain[..., 2:]
    windowed, slope = 2 * centre - below - above, below - above
    strength = power(windowed)
    agreement = torch.addcmul(slope.real * windowed.real, slope.imag, windowed.imag)
    offset = agreement / (strength + torch.finfo(audio.dtype).tiny ** 0.5)
    return strength, torch.arange(bins, device=audio.device) + offset.clamp(-REACH, REACH)
