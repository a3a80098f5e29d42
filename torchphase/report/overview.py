"""Spectrograms on a pitch axis, of a bounded size whatever the recording's length."""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp import Stft, midi_to_hz
from torchphase.dsp.chunks import Source
from torchphase.dsp.phasors import power

LOWEST_PITCH, HIGHEST_PITCH, ROWS = 24, 120, 192
WINDOW, RANGE_DB = 0.093, 72.0
MOST_CELLS, FRAMES_AT_ONCE = 5_000_000, 256


def spectrograms(sources: Sequence[Source]) -> Tensor:
    """``[sources, columns, ROWS]`` in dB, of equally long sources. Only shown frames are read."""
    length, rate = sources[0].length, sources[0].sample_rate
    size = Stft.from_seconds(rate, window=WINDOW, hop=WINDOW / 2).size
    columns = max(1, min(MOST_CELLS // (ROWS * len(sources)), math.ceil(2 * length / size)))
    starts = ((torch.arange(columns).double() + 0.5) * (length / columns) - size / 2).long()
    window, bank = torch.hann_window(size) * (4 / size), _bank(size, rate)

    def bands(source: Source, group: Tensor) -> Tensor:
        spectra = torch.fft.rfft(_frames(source, group, size) * window)[..., : len(bank)]
        return power(spectra).mean(0) @ bank

    groups = starts.clamp(min=0).split(FRAMES_AT_ONCE)
    level = torch.stack([torch.cat([bands(source, g) for g in groups]) for source in sources])
    return 10 * (level + 1e-30).log10()


@cache
def _bank(size: int, rate: int) -> Tensor:
    step = (HIGHEST_PITCH - LOWEST_PITCH) / ROWS
    centres = midi_to_hz(LOWEST_PITCH + step * torch.arange(ROWS)) * (size / rate)
    width = (centres * (2 ** (step / 12) - 1)).clamp(min=1)
    bins = torch.arange(min(size // 2 + 1, int(centres[-1] + width[-1]) + 1))
    return (1 - (bins[:, None] - centres).abs() / width).clamp(min=0)


def _frames(source: Source, starts: Tensor, size: int) -> Tensor:
    """``[channels, starts, size]``, in one read if the frames touch."""
    first, span = int(starts[0]), int(starts[-1] - starts[0]) + size
    if span > len(starts) * size:
        return torch.cat([_frames(source, start, size) for start in starts.split(1)], 1)
    block = source.read(first, first + span)
    return pad(block, (0, span - block.shape[-1])).unfold(-1, size, 1)[:, starts - first]
