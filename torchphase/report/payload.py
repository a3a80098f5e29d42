"""A report's data as the browser reads it: JSON, with arrays as compressed base64."""

import base64
import io
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d

from torchphase.dsp import hz_to_midi
from torchphase.dsp.chunks import Source
from torchphase.io import encoding
from torchphase.models.results import Heatmap, Panel, Series, Table
from torchphase.report.overview import HIGHEST_PITCH, LOWEST_PITCH, RANGE_DB
from torchphase.score import Notes
from torchphase.score.intonation import named_pitches

LEVELS = 48
"""Of a spectrogram's cell."""

MOST_POINTS = 6000
MOST_TRACK_POINTS = 200_000
MOST_CELLS = (900, 300)
LOSSLESS_SAMPLES, PREVIEW_BITS = 3_000_000, 88e6
"""A recording is embedded as FLAC up to so many samples, and else as MP3 of so many bits."""

SURE, MISPLACED, ANOTHER_NOTE = 0.6, 0.4, 60
"""A note is doubtful below this confidence, above this chance of another part, or so far off."""

PLAIN_WORDS = {"Cost": "How the fit went", "cost": "distance from the recording"}

Json = dict[str, Any]


def packed(values: Tensor | Sequence[float], kind: str = "float32") -> Json:
    array = torch.as_tensor(values).numpy(force=True).astype(np.dtype(kind).newbyteorder("<"))
    return {"packed": kind, "data": base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()}


def pictures(level: Tensor) -> Json:
    """From `spectrograms`. The first is the recording's, and sets the scale."""
    loudest = max(float(level[0].max()), -200.0)
    cells = ((level - loudest) * (LEVELS / RANGE_DB) + LEVELS).round().clamp(0, LEVELS)
    scale = {"levels": LEVELS, "range": RANGE_DB, "lowest": LOWEST_PITCH, "highest": HIGHEST_PITCH}
    return {
        "columns": level.shape[1],
        "rows": level.shape[2],
        "cells": packed(cells, "uint8"),
        **scale,
    }


def notes_with_figures(
    notes: Notes, played: Mapping[str, Tensor], misplaced: Tensor | None
) -> Json:
    """``saved`` are the optional columns that go back into a corrected table."""
    doubtful = notes.column("confidence") < SURE
    if misplaced is not None:
        doubtful |= misplaced > MISPLACED
    if played:
        doubtful |= (played["cents"] - played["cents"].median()).abs() > ANOTHER_NOTE
    columns = {key: getattr(notes, key) for key in ("onset", "offset", "pitch", "part")}
    columns |= {
        **notes.optional(),
        **played,
        "named": named_pitches(notes.pitch),
        "doubtful": doubtful,
    }
    order = notes.order()
    values = {
        key: packed(column[order], "float64" if key in ("onset", "offset") else "float32")
        for key, column in columns.items()
    }
    return {"parts": notes.parts, "saved": list(notes.optional()), **values}


def pitch_tracks(tables: Mapping[str, Sequence[Table]]) -> Json | None:
    """Times and pitches, with NaN where the line breaks."""
    if not (pieces := tables.get("pitch_tracks") or tables.get("f0")):
        return None
    time = _joined(pieces, "time")
    pitch = hz_to_midi(_joined(pieces, "frequency").clamp(min=1))
    if "voiced" in pieces[0]:
        pitch = pitch.where(_joined(pieces, "voiced") > 0, torch.nan)
    stride = len(time) // MOST_TRACK_POINTS + 1
    if "pitch" in pieces[0]:
        written = _joined(pieces, "pitch")[::stride]
        pitch[::stride][1:][written.diff() != 0] = torch.nan
    return {"time": packed(time[::stride]), "pitch": packed((pitch[::stride] * 128).round() / 128)}


def panel(shown: Panel) -> Json:
    most = max(200, 4 * MOST_POINTS // max(4, len(shown.series)))
    common = {"title": shown.title, "x": shown.x_label, "y": shown.y_label}
    common = {key: PLAIN_WORDS.get(text, text) for key, text in common.items()}
    common |= {"series": [_series(one, most) for one in shown.series]}  # type: ignore[dict-item]
    if not isinstance(shown, Heatmap):
        return common | {"spans": list(shown.spans[:2000]), "log": shown.log_y}
    values = shown.values.detach().float().cpu().nan_to_num()
    if not values.numel():
        values = torch.zeros(1, 1)
    values = adaptive_max_pool2d(values[None], tuple(map(min, values.shape, MOST_CELLS)))[0]
    low, high = shown.limits or (float(values.min()), float(values.max()))
    cells = ((values - low) * (63 / max(high - low, 1e-30))).clamp(0, 63).round() * 4
    image = {"columns": len(values), "rows": values.shape[1], "cells": packed(cells, "uint8")}
    ranges = {"xRange": shown.x_range, "yRange": shown.y_range, "limits": (low, high)}
    return (
        common
        | {"image": image, "unit": shown.unit}
        | {k: [float(x) for x in v] for k, v in ranges.items()}
    )


def preview(recording: Source) -> Json:
    """The recording itself, for the browser to play."""
    peak = max(1.0, *(float(np.abs(block.numpy()).max()) for block in encoding.blocks(recording)))
    lossless = recording.length * min(recording.channels, 2) <= LOSSLESS_SAMPLES
    bit_rate = next(
        (
            b
            for b in (128e3, 64e3, 48e3, 32e3, 24e3, 16e3)
            if b * recording.length / recording.sample_rate <= PREVIEW_BITS
        ),
        8e3,
    )
    channels = 2 if recording.channels == 2 and (lossless or bit_rate > 64e3) else 1

    def played(block: Tensor) -> Tensor:
        samples = block.numpy() / peak
        return torch.from_numpy(samples if channels == 2 else samples.mean(0, keepdims=True))

    audio = map(played, encoding.blocks(recording))
    file = io.BytesIO()
    layout = (recording.sample_rate, channels)
    if lossless:
        encoding.write_flac(file, audio, *layout, 16)
    else:
        encoding.write_mp3(file, audio, *layout, int(bit_rate), quick=True)
    kind = "audio/flac" if lossless else "audio/mpeg"
    return {"type": kind, "data": base64.b64encode(file.getvalue()).decode()}


def _series(series: Series, most: int) -> Json:
    stride = len(series.x) // most + 1
    x, y = (packed(values.detach()[::stride]) for values in (series.x, series.y))
    return {"label": series.label, "style": series.style, "x": x, "y": y}


def _joined(tables: Sequence[Table], key: str) -> Tensor:
    return torch.cat([torch.as_tensor(table[key]).double().cpu() for table in tables])
