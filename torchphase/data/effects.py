"""What players, rooms and microphones do to stems ``[..., channels, samples]``."""

import io
import math
import random

import soundfile
import torch
import torchaudio.functional as audio_ops
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchphase.dsp.stft import fast_size
from torchphase.dsp.waveform import peak_level, resampled
from torchphase.io.encoding import write_mp3


def noise(shape: tuple[int, ...], chance: random.Random) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(chance.getrandbits(63)))


def wandering(stem: Tensor, rate: int, cents: float, delay: float, chance: random.Random) -> Tensor:
    """Read with a lag that drifts round ``delay`` seconds, bending the pitch by ``cents`` RMS."""
    length = stem.shape[-1]
    pace = chance.uniform(3, 12)
    knots = noise((1, 1, 1, int(pace * length / rate) + 4), chance).double()
    curve = interpolate(knots, (1, length // 64 + 4), mode="bicubic")[0]
    depth = cents * math.log(2) / 1200 / pace / 1.5
    lag = interpolate(curve, length, mode="linear")[0, 0] * depth
    place = (torch.arange(length) - (lag + delay) * rate).clamp(-3, length + 1)
    index = place.floor().long() + 3
    t = (place - place.floor()).float()
    padded = pad(stem, (4, 4))
    a, b, c, d = (padded.index_select(1, index + tap) for tap in range(4))
    cubic = 2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)  # Catmull-Rom
    return b + t / 2 * (c - a + t * cubic)


def simulated_room(count: int, channels: int, rate: int, chance: random.Random) -> Tensor:
    """Responses ``[count, channels, samples]``: a direct sound, and a tail that darkens."""
    decay = math.exp(chance.uniform(math.log(0.15), math.log(2.4)))
    time = torch.arange(round(min(decay, 1.5) * rate)) / rate
    bright, dark = noise((2, count, channels, len(time)), chance)
    dark = audio_ops.lowpass_biquad(dark / 8, rate, min(chance.uniform(1000, 3000), rate / 3)) * 8
    tail = dark * 10 ** (-3 * time / decay) + bright / 2 * 10 ** (-6 * time / decay)
    tail = tail * (time > chance.uniform(0.002, 0.02))
    response = tail / tail.norm(dim=-1, keepdim=True) * 10 ** (chance.uniform(-14, 5) / 20)
    response[..., 0] = 1
    return response


def seated(response: Tensor, pans: Tensor, rate: int) -> Tensor:
    """One room's ``response[channels, samples]`` for each of ``pans[count, channels]``."""
    direct = torch.arange(response.shape[1]) < response.abs().sum(0).argmax() + 0.005 * rate
    return response * torch.where(direct, pans[..., None], 1.0)


def convolved(stems: Tensor, responses: Tensor) -> Tensor:
    length = stems.shape[-1]
    size = fast_size(length + responses.shape[-1])
    spectrum = torch.fft.rfft(stems, size) * torch.fft.rfft(responses, size)
    return torch.fft.irfft(spectrum, size)[..., :length]


def coloured(stems: Tensor, rate: int, decibels: float, chance: random.Random) -> Tensor:
    """Each of ``[count, channels, samples]`` through its own tilt, bands and resonances."""
    length = stems.shape[-1]
    count = len(stems)
    size = fast_size(length + rate // 20)
    hertz = torch.fft.rfftfreq(size, 1 / rate).clamp(min=30)
    bands = interpolate(noise((1, count, 10), chance), 1024, mode="linear")[0]
    resonances = interpolate(noise((1, count, 50), chance), 1024, mode="linear")[0]
    tilt = noise((count, 1), chance) * torch.linspace(-1.5, 1.5, 1024)
    curve = 10 ** (decibels * (bands + tilt + chance.random() * resonances) / 20)
    place = ((hertz / 30).log2() * (1024 / 10)).long().clamp(max=1023)  # ten octaves
    changed = torch.fft.irfft(torch.fft.rfft(stems, size) * curve[:, None, place], size)
    before, after = (each.square().sum((1, 2), keepdim=True) for each in (stems, changed))
    return changed[..., :length] * (before / after.clamp(min=1e-20)).sqrt()


def hum(length: int, rate: int, chance: random.Random) -> Tensor:
    """The mains and its harmonics, at an RMS of 1."""
    number = torch.arange(1, chance.randint(2, 14))[:, None]
    weight = (
        number ** -chance.uniform(0.3, 1.5) * (chance.random() * noise(number.shape, chance)).exp()
    )
    cycles = torch.arange(length) * ((chance.choice((50, 60)) + chance.gauss(0, 0.03)) / rate)
    turns = number * cycles.frac() + noise(number.shape, chance)
    return (weight * torch.sin(2 * math.pi * turns)).sum(0) * (2**0.5 / weight.norm())


def through_mp3(audio: Tensor, rate: int, kilobits: int) -> Tensor:
    """``[channels, samples]`` after coding at so many kbit/s a channel. Only 1 or 2 are coded."""
    if len(audio) > 2:
        return audio
    file = io.BytesIO()
    level = 2 * peak_level(audio)
    write_mp3(file, [audio / level], rate, len(audio), 1000 * kilobits * len(audio))
    file.seek(0)
    decoded, own = soundfile.read(file, dtype="float32", always_2d=True)
    found = resampled(torch.from_numpy(decoded).T, own, rate)
    return pad(found, (0, audio.shape[-1] - found.shape[-1])) * level


def unpitched(shape: tuple[int, ...], rate: int, chance: random.Random) -> Tensor:
    """Steady hiss or rumble, or bursts of both as from drums, at an RMS of 1."""
    time = torch.arange(shape[-1]) / rate
    total = torch.zeros(shape)
    beat = chance.uniform(0.2, 0.6)
    steady = chance.random() < 0.4
    for _ in range(1 if steady else 3):
        centre = math.exp(chance.uniform(math.log(60), math.log(0.4 * rate)))
        band = audio_ops.bandpass_biquad(
            noise(shape, chance) / 8, rate, centre, chance.uniform(0.3, 3)
        )
        since = (time + chance.random()) % (beat * chance.choice((1, 2, 3)))
        total += (
            band / band.norm() * (1 if steady else torch.exp(-since / chance.uniform(0.02, 0.2)))
        )
    return total / total.square().mean().sqrt().clamp(min=1e-20)
