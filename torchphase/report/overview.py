"""Spectrograms on a pitch axis, of a bounded size whatever the recording's length."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import scipy.fft
import scipy.sparse
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchphase.dsp import Stft, midi_to_hz
from torchphase.dsp.chunks import Source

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
    window = (torch.hann_window(size) * (4 / size)).numpy()
    bank = _bank(size, rate)

    def bands(source: Source, group: np.ndarray) -> np.ndarray:
        if not (frames := _frames(source, group, size)).any():
            return np.zeros((len(group), ROWS), np.float32)
        spectra = scipy.fft.rfft(frames * window)[..., : bank.shape[0]]
        return (spectra.real**2 + spectra.imag**2).mean(0) @ bank

    level = np.stack([np.vstack(list(each(partial(bands, one), groups))) for one in sources])
    return 10 * (torch.from_numpy(level) + 1e-30).log10()


@cache
def _bank(size: int, rate: int) -> scipy.sparse.csr_array:
    step = (HIGHEST_PITCH - LOWEST_PITCH) / ROWS
    centres = midi_to_hz(LOWEST_PITCH + step * torch.arange(ROWS)) * (size / rate)
    width = (centres * (2 ** (step / 12) - 1)).clamp(min=1)
    bins = torch.arange(min(size // 2 + 1, int(centres[-1] + width[-1]) + 1))
    return scipy.sparse.csr_array((1 - (bins[:, None] - centres).abs() / width).clamp(min=0))


def _frames(source: Source, starts: np.ndarray, size: int) -> np.ndarray:
    """``[channels, starts, size]``, in one read if the frames lie close together."""
    first = int(starts[0])
    span = int(starts[-1] - starts[0]) + size
    if span > SPARSEST_READ * len(starts) * size:
        return np.hstack([_frames(source, start, size) for start in starts[:, None]])
    block = source.read(first, first + span).numpy()
    if block.shape[1] < span:
        block = np.pad(block, ((0, 0), (0, span - block.shape[1])))
    return sliding_window_view(block, size, 1)[:, starts - first]
