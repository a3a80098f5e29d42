"""Checks of audio, its level, and its channels."""

import math
import mmap
from collections.abc import Sequence

import torch
from torch import Tensor

from torchphase.dsp.stft import fast_size
from torchphase.errors import InputError
from torchphase.gradients import steering

MAX_CHANNELS = 64
SAMPLE_RATES = (1_000, 384_000)

RESAMPLING_EDGE = 20
"""Resampling fades out over one part in so many of the band, which keeps its ringing short."""


def check_format(channels: int, sample_rate: int) -> None:
    """Raise if audio is past the limits on channels or sample rate."""
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"the audio has {channels} channels; the limit is {MAX_CHANNELS}")
    if not SAMPLE_RATES[0] <= sample_rate <= SAMPLE_RATES[1]:
        low, high = SAMPLE_RATES
        raise InputError(f"the sample rate of {sample_rate} Hz is outside {low} to {high} Hz")


def checked_audio(audio: Tensor, sample_rate: int) -> Tensor:
    """The audio as ``[channels, samples]``, once it is known to be usable."""
    return checked_batch([audio], sample_rate)[0]


def checked_batch(recordings: Sequence[Tensor], sample_rate: int) -> list[Tensor]:
    """`checked_audio` for each, with one wait for the device."""
    for audio in recordings:
        if not isinstance(audio, Tensor) or audio.dtype not in (torch.float32, torch.float64):
            raise InputError("audio must be a float32 or float64 tensor")
        if audio.dim() not in (1, 2) or audio.numel() == 0:
            raise InputError(
                f"audio must be [samples] or [channels, samples], not {list(audio.shape)}"
            )
        check_format(len(torch.atleast_2d(audio)), sample_rate)
    ends = [
        end.to(recordings[0].device) for audio in recordings for end in audio.detach().aminmax()
    ]
    if ends and not all(finite := torch.stack(ends).isfinite().tolist()):
        which = f"recording {finite.index(False) // 2 + 1}" if recordings[1:] else "the audio"
        raise InputError(f"{which} has NaN or infinite samples")
    return [torch.atleast_2d(audio) for audio in recordings]


def peak_level(audio: Tensor, axes: tuple[int, ...] = ()) -> Tensor:
    """The largest absolute sample, or 1 for silence: dividing by it frees a fit from the level."""
    peak = steering(audio).abs().amax(axes, keepdim=bool(axes))
    return torch.where(peak > torch.finfo(peak.dtype).tiny, peak, 1.0)


def downmix(audio: Tensor) -> Tensor:
    """Average ``[..., channels, samples]`` to one channel, in which opposite phases do not cancel.

    A channel that opposes the loudest one is turned over first.
    """
    if audio.shape[-2] == 1:
        return audio[..., 0, :]
    centred = (audio - audio.mean(-1, keepdim=True)).detach() / peak_level(audio, (-2, -1))
    products = centred @ centred.mT
    loudest = products.diagonal(0, -2, -1).argmax(-1)[..., None, None]
    return (torch.where(products.take_along_dim(loudest, -1) < 0, -1.0, 1.0) * audio).mean(-2)


def resampled(audio: Tensor, old: int, new: int) -> Tensor:
    """``[..., samples]`` from one rate in Hz to another, by cutting or padding its spectrum."""
    if old == new:
        return audio
    length = audio.shape[-1]
    common = math.gcd(old, new)
    unit = old // common if old // common <= 1000 else 1  # an odd rate is off by under a sample
    size = unit * fast_size(math.ceil((length + old / 20) / unit))
    count = round(size * new / old)
    spectrum = torch.fft.rfft(audio, size, norm="forward")[..., : count // 2 + 1]
    bins = spectrum.shape[-1]
    edge = torch.linspace(RESAMPLING_EDGE, 0, bins, dtype=audio.dtype, device=audio.device)
    whole = torch.fft.irfft(spectrum * edge.clamp(max=1), count, norm="forward")
    return whole[..., : math.ceil(length * new / old)]


def silence(like: Tensor, *shape: int) -> Tensor:
    """Zeros, which on a CPU take no time or memory until they are written to."""
    if not like.is_cpu:
        return like.new_zeros(shape)
    pages = mmap.mmap(-1, math.prod(shape) * like.element_size(), access=mmap.ACCESS_COPY)
    return torch.frombuffer(pages, dtype=like.dtype).view(shape).detach()
