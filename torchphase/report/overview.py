"""Spectrograms on a pitch axis, of a bounded size whatever the recording's length."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchphase.dsp import Stft, midi_to_hz
from torchphase.dsp.chunks import Source
from torchphase.dsp.phasors import power

LOWEST_PITCH = 24
HIGHEST_PITCH = 120
ROWS = 192
WINDOW = 0.093
RANGE_DB = 72.0
MOST_CELLS = 5_000_000
FRAMES_AT_ONCE = 64

SPARSEST_READ = 4
"""Frames are read one by one if they are more than so many of their lengths apart."""


def spectrograms(sources: Sequence[Source], each: Callable = map) -> Tensor:
    """``[sources, columns, ROWS]`` in dB, of equally long sources. Only shown frames are read.

    ``each`` is `map`, or that of a pool of threads.
    """
    length = sources[0].length
    rate = sources[0].sample_rate
    size = Stft.from_seconds(rate, window=WINDOW, hop=WINDOW / 2).size
    columns = max(1, min(MOST_CELLS // (ROWS * len(sources)), math.ceil(2 * length / size)))
    starts = ((np.arange(columns) + 0.5) * (length / columns) - size / 2).astype(int).clip(min=0)
    groups = np.split(starts, range(FRAMES_AT_ONCE, columns, FRAMES_AT_ONCE))
    window = torch.hann_window(size) * (4 / size)
    bank = _bank(size, rate)

    def bands(source: Source, group: np.ndarray) -> Tensor:
        if not (frames := _frames(source, group, size)).any():
            return torch.zeros(len(group), ROWS)
        spectra = torch.fft.rfft(torch.from_numpy(frames).mul_(window))[..., : len(bank)]
        return power(spectra).mean(0) @ bank

    level = torch.stack([torch.cat(list(each(partial(bands, one), groups))) for one in sources])
    return 10 * (level + 1e-30).log10()


@cache
def _bank(size: int, rate: int) -> Tensor:
    step = (HIGHEST_PITCH - LOWEST_PITCH) / ROWS
    centres = midi_to_hz(LOWEST_PITCH + step * torch.arange(ROWS)) * (size / rate)
    width = (centres * (2 ** (step / 12) - 1)).clamp(min=1)
    bins = torch.arange(min(size // 2 + 1, int(centres[-1] + width[-1]) + 1))
    return (1 - (bins[:, None] - centres).abs() / width).clamp(min=0)


def _frames(source: Source, starts: np.ndarray, size: int) -> np.ndarray:
    """``[channels, starts, size]``, in one read if the frames lie close together."""
    first = int(starts[0])
    span = int(starts[-1] - starts[0]) + size
    if span > SPARSEST_READ * len(starts) * size:
        return np.hstack([_frames(source, start, size) for start in starts[:, None]])
    block = source.read(first, first + span).numpy()
    if block.shape[1] < span:
        block = np.pad(block, ((0, 0), (0, span - block.shape[1])))
    return np.stack([sliding_window_view(row, size)[starts - first] for row in block])
