"""The frequency at which each bin's phase turns (Auger and Flandrin, 1995)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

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
    length = audio.shape[-1]
    half = stft.size // 2
    padded = pad(audio, (half, (stft.frames(length) - 1) * stft.hop + half - length))
    bins = min(bins or stft.bins, stft.bins)
    plain = torch.fft.rfft(padded.div_(stft.size).unfold(-1, stft.size, stft.hop))
    plain = torch.cat(
        [plain[..., 1:2].conj(), plain[..., : bins + 1], plain[..., -2:-1].conj()], -1
    )
    # For speed, complex values are pairs of reals from here on, and results overwrite operands.
    below, centre, above = (torch.view_as_real(plain)[..., n : n + bins, :] for n in range(3))
    windowed = (below + above).sub_(centre, alpha=2)
    slope = above - below
    real, imaginary = windowed.unbind(-1)
    strength = (real * real).addcmul_(imaginary, imaginary)
    agreement = (slope[..., 0] * real).addcmul_(slope[..., 1], imaginary)
    offset = agreement.div_(strength + torch.finfo(audio.dtype).tiny ** 0.5).clamp_(-REACH, REACH)
    return strength, offset.add_(torch.arange(bins, device=audio.device))
