"""Spectrograms on a pitch axis, of one size whatever the recording's length."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp import Stft, hz_to_midi, midi_to_hz
from torchphase.dsp.phasors import power
from torchphase.models.results import Heatmap, Series
from torchphase.score import Notes

COLUMNS, ROWS_PER_SEMITONE, LOWEST_PITCH, HIGHEST_PITCH = 800, 3, 24, 120
WINDOW, RANGE_DB = 0.093, 70.0
FRAMES_AT_ONCE = 50


Reader = Callable[[int, int], Tensor]
"""Gives ``[channels, samples]`` from one sample to another, or to the recording's end."""


def spectrogram_panel(
    title: str,
    read: Reader,
    length: int,
    sample_rate: int,
    *,
    notes: Notes | None = None,
    loudest: float | None = None,
) -> Heatmap:
    """Only the frames that are shown are read. Colours end at ``loudest`` dB."""
    size = Stft.from_seconds(sample_rate, window=WINDOW, hop=WINDOW / 2).size
    columns = min(COLUMNS, math.ceil(4 * length / size))
    starts = ((torch.arange(columns).double() + 0.5) * (length / columns) - size / 2).long()
    window = torch.hann_window(size) * (4 / size)
    spectra = [
        power(torch.fft.rfft(_frames(read, group, size) * window)).mean(0)
        for group in starts.clamp(min=0).split(FRAMES_AT_ONCE)
    ]
    top = min(HIGHEST_PITCH, float(hz_to_midi(torch.tensor(sample_rate / 2))))
    rows = round((top - LOWEST_PITCH) * ROWS_PER_SEMITONE)
    centres = midi_to_hz(torch.linspace(LOWEST_PITCH, top, rows)) * (size / sample_rate)
    width = (centres * (2 ** (1 / 12 / ROWS_PER_SEMITONE) - 1)).clamp(min=1)
    bank = (1 - (torch.arange(size // 2 + 1)[:, None] - centres).abs() / width).clamp(min=0)
    level = 10 * (torch.cat(spectra) @ bank + 1e-30).log10()
    loudest = max(float(level.max()), -200.0) if loudest is None else loudest
    return Heatmap(
        title,
        "time (s)",
        "pitch (MIDI)",
        level,
        (0.0, length / sample_rate),
        (LOWEST_PITCH, top),
        unit="dB",
        series=() if notes is None else note_series(notes),
        limits=(loudest - RANGE_DB, loudest),
    )


def _frames(read: Reader, starts: Tensor, size: int) -> Tensor:
    """``[channels, starts, size]``, in one read if the frames touch."""
    first, span = int(starts[0]), int(starts[-1] - starts[0]) + size
    if span > len(starts) * size:
        return torch.cat([_frames(read, start, size) for start in starts.split(1)], 1)
    block = read(first, first + span)
    return pad(block, (0, span - block.shape[-1])).unfold(-1, size, 1)[:, starts - first]


def note_series(notes: Notes) -> list[Series]:
    """A piano roll: one line per note, in its part's colour."""
    series = []
    for index, name in enumerate(notes.parts):
        own = notes[notes.part == index]
        gap = torch.full_like(own.pitch, torch.nan)
        x = torch.stack([own.onset, own.offset, own.offset], 1).flatten()
        series.append(Series(name, x, torch.stack([own.pitch, own.pitch, gap], 1).flatten()))
    return series
