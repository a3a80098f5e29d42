"""A report's sound and pictures. They are most of its cost, so threads make them side by side."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchphase.dsp.chunks import Source
from torchphase.report import payload
from torchphase.report.overview import spectrograms
from torchphase.report.segments import write_segments

MOST_THREADS = 8


@dataclass(frozen=True)
class Media:
    """What the page needs of the audio.

    Attributes:
        recording: Its `payload.preview`.
        pictures: The `spectrograms` of the recording and then of the stems.
        segments: What `write_segments` has returned.
    """

    recording: payload.Json
    pictures: Tensor
    segments: Mapping[str, float] | None


@contextmanager
def making_media(
    folder: Path, recording: Source, stems: Sequence[Source], peak: float
) -> Iterator[Callable[[], Media]]:
    """Starts on them, and gives a function that joins in until they are done."""
    pool = ThreadPoolExecutor(min(torch.get_num_threads(), MOST_THREADS))
    try:
        preview = pool.submit(payload.preview, recording)

        def finished() -> Media:
            segments = write_segments(folder, stems, peak, pool.map)
            pictures = spectrograms([recording, *stems], pool.map)
            return Media(preview.result(), pictures, segments)

        yield finished
    finally:
        pool.shutdown(cancel_futures=True)
