"""Spectrograms on a pitch axis, of one size whatever the recording's length."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchphase.dsp import Stft, hz_to_midi, midi_to_hz
from torchphase.dsp.basics import power
from torchphase.models.results import Heatmap, Series
from torchphase.score import Notes

COLUMNS, ROWS_PER_SEMITONE, LOWEST_PITCH, HIGHEST_PITCH = 800, 3, 24, 120
WINDOW, RANGE_DB = 0.093, 70.0


def frame_starts(length: int, sample_rate: int) -> tuple[list[int], int]:
    """The first sample of each column's frame, and the frames' size."""
    size = Stft.from_seconds(sample_rate, window=WINDOW, hop=WINDOW / 2).size
    columns = min(COLUMNS, math.ceil(8 * length / size))
    centres = ((column + 0.5) * length / columns for column in range(columns))
    return [max(0, round(centre - size / 2)) for centre in centres], size


def spectrogram_panel(
    title: str,
    frames: Iterable[Tensor],
    size: int,
    sample_rate: int,
    duration: float,
    *,
    notes: Notes | None = None,
    loudest: float | None = None,
) -> Heatmap:
    """``frames`` are ``[channels, up to size]`` at `frame_starts`. Colours end at ``loudest``."""
    window = torch.hann_window(size) * (4 / size)
    spectra = [power(torch.fft.rfft(f * window[: f.shape[-1]], size)).mean(0) for f in frames]
    top = min(HIGHEST_PITCH, float(hz_to_midi(torch.tensor(sample_rate / 2))))
    rows = round((top - LOWEST_PITCH) * ROWS_PER_SEMITONE)
    centres = midi_to_hz(torch.linspace(LOWEST_PITCH, top, rows)) * (size / sample_rate)
    width = (centres * (2 ** (1 / 12 / ROWS_PER_SEMITONE) - 1)).clamp(min=1)
    bank = (1 - (torch.arange(size // 2 + 1)[:, None] - centres).abs() / width).clamp(min=0)
    level = 10 * (torch.stack(spectra) @ bank + 1e-30).log10()
    loudest = max(float(level.max()), -200.0) if loudest is None else loudest
    return Heatmap(
        title,
        "time (s)",
        "pitch (MIDI)",
        level,
        (0.0, duration),
        (LOWEST_PITCH, top),
        unit="dB",
        series=() if notes is None else note_series(notes),
        limits=(loudest - RANGE_DB, loudest),
    )


def note_series(notes: Notes) -> list[Series]:
    """A piano roll: one line per note, in its part's colour."""
    series = []
    for index, name in enumerate(notes.parts):
        own = notes[notes.part == index]
        gap = torch.full_like(own.pitch, torch.nan)
        x = torch.stack([own.onset, own.offset, own.offset], 1).flatten()
        series.append(Series(name, x, torch.stack([own.pitch, own.pitch, gap], 1).flatten()))
    return series
