"""The stems for a report's mixer. A page on disk may run its neighbours but not read them, so the
audio goes into scripts, a few seconds of all stems in each."""

import base64
import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch

from torchphase.dsp.chunks import Source
from torchphase.io import encoding

FOLDER = "report_audio"
LONGEST, MOST_SAMPLES = 10.0, 4_000_000
"""Of a segment: seconds, and samples over all stems. The page keeps four, or 64 MB."""


def write_segments(
    folder: Path, stems: Sequence[Source], peak: float, each: Callable = map
) -> dict[str, float] | None:
    """As 16-bit FLAC in at most two channels. Returns what the page must know of them.

    A stem that is silent in a segment is null there. ``each`` is `map`, or that of a pool.
    """
    if not stems:
        return None
    rate = stems[0].sample_rate
    length = stems[0].length
    channels = 2 if stems[0].channels == 2 else 1
    scale = max(1.001 * peak, 1e-9)
    size = min(round(LONGEST * rate), MOST_SAMPLES // (channels * len(stems)))
    (folder / FOLDER).mkdir()

    def encoded(stem: Source, start: int) -> bytes:
        audio = stem.read(start, min(start + size, length)).numpy()
        if not audio.any():
            return b"null"
        audio = audio if channels == 2 else audio.mean(0, keepdims=True)
        samples = np.rint(audio * (2**15 / scale)).astype(np.int16)
        encoding.write_flac(file := io.BytesIO(), [torch.from_numpy(samples)], rate, channels, 16)
        return b'"%s"' % base64.b64encode(file.getvalue())

    def write(number: int) -> None:
        files = b",".join(encoded(stem, number * size) for stem in stems)
        (folder / FOLDER / f"{number}.js").write_bytes(
            b"receive(%d,%d,[%s])" % (number, length, files)
        )

    list(each(write, range(math.ceil(length / size))))
    return {"rate": rate, "length": length, "channels": channels, "size": size, "scale": scale}
