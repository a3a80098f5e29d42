"""All that alignment keeps of a recording: the strongest spectral peaks of each frame."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchphase.dsp import Stft, hz_to_midi
from torchphase.dsp.peaks import parabola
from torchphase.dsp.phasors import power
from torchphase.dsp.tuning import detuning
from torchphase.dsp.waveform import downmix, peak_level
from torchphase.errors import InputError

WINDOW, HOP = 0.0929, 0.023225
"""Seconds. The window resolves the partials of a low chord; the hop is the path's resolution."""

HIGHEST_HZ = 4400.0
PEAKS = 64
"""Per frame. Half an hour then takes 40 MB."""

FLOOR_BINS, FLOOR_MARGIN = 31, 2.0
"""A peak counts by what it has above this many times the geometric mean of the bins around it.
Little of applause or hiss reaches that high."""

BLOCK_FRAMES = 512

Reader = Callable[[int, int], Tensor]
"""Gives ``[channels, samples]`` from one sample of a recording up to another."""


@dataclass(frozen=True)
class Peaks:
    """Spectral peaks as float32 CPU tensors ``[frames, peaks]``. Frame n is at n·period.

    Attributes:
        pitch: Fractional MIDI number.
        height: Magnitude above the noise, at most 1. It is 0 where a frame has fewer peaks.
        period: Seconds from frame to frame.
        duration: The recording's length in seconds.
        highest: The pitch up to which peaks were looked for.
    """

    pitch: Tensor
    height: Tensor
    period: float
    duration: float
    highest: float

    @classmethod
    def of(cls, audio: Tensor, sample_rate: int, hop: float = HOP) -> "Peaks":
        """Of ``[samples]`` or ``[channels, samples]``, which are checked."""
        if audio.dim() not in (1, 2) or not audio.numel() or not audio.is_floating_point():
            raise InputError("audio must be floating point, as [samples] or [channels, samples]")
        if not audio.abs().amax().isfinite():
            raise InputError("the audio has NaN or infinite samples")
        channels = torch.atleast_2d(audio)
        return cls.read(lambda a, b: channels[:, a:b], audio.shape[-1], sample_rate, hop)

    @classmethod
    def read(cls, read: Reader, length: int, sample_rate: int, hop: float = HOP) -> "Peaks":
        """Go through ``length`` samples block by block, on the device that they come on."""
        stft = Stft.from_seconds(sample_rate, window=WINDOW, hop=hop)
        frames = stft.frames(length)
        margin = -(-stft.size // 2 // stft.hop)
        blocks = []
        for first in range(0, frames, BLOCK_FRAMES):
            start = max(0, first - margin)
            count = min(BLOCK_FRAMES, frames - first)
            audio = read(start * stft.hop, min(length, (first + count + margin) * stft.hop))
            level = peak_level(audio)
            mono = downmix(audio.detach() / level)
            pitch, height = _pick(stft(mono - mono.mean())[first - start :][:count], stft)
            blocks.append((pitch.float().cpu(), height.float().cpu(), float(level)))
        loudest = max((level for _, height, level in blocks if height.any()), default=1.0)
        pitch = torch.cat([pitch for pitch, _, _ in blocks])
        height = torch.cat([height * min(1, level / loudest) for _, height, level in blocks])
        highest = hz_to_midi(pitch.new_tensor(min(HIGHEST_HZ, sample_rate / 2)))
        return cls(pitch, height, stft.frame_period, length / sample_rate, float(highest))

    def tuning(self) -> float:
        """Semitones from equal temperament at 440 Hz, from −0.5 to 0.5."""
        return float(detuning(self.pitch, self.height))


def _pick(spectrogram: Tensor, stft: Stft) -> tuple[Tensor, Tensor]:
    """Pitch and height of local maxima, each from a parabola through three log magnitudes."""
    level = power(spectrogram[:, : round(HIGHEST_HZ / stft.bin_width)]).add_(1e-12).log_() / 2
    floor = avg_pool1d(level, FLOOR_BINS, 1, FLOOR_BINS // 2, count_include_pad=False)
    height = (level.exp() - FLOOR_MARGIN * floor.exp()).clamp_(min=0)[:, 1:-1]
    below = level[:, :-2]
    centre = level[:, 1:-1]
    above = level[:, 2:]
    height = height * ((centre > below) & (centre >= above))
    height, index = height.topk(min(PEAKS, height.shape[1]), sorted=False)
    offset, _ = parabola(*(-side.gather(1, index) for side in (below, centre, above)))
    return hz_to_midi((index + 1 + offset.clamp(-0.5, 0.5)) * stft.bin_width), height
