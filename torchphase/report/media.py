"""A report's sound and pictures. They are most of its cost, so threads make them side by side."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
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
    """Starts on them, and gives a function that waits until they are done."""
    threads = torch.get_num_threads()
    pool = ThreadPoolExecutor(
        min(threads, MOST_THREADS), initializer=partial(torch.set_num_threads, 1)
    )
    feeders = ThreadPoolExecutor(1)
    try:
        preview = pool.submit(payload.preview, recording)
        segments = feeders.submit(write_segments, folder, stems, peak, pool.map)
        pictures = feeders.submit(spectrograms, [recording, *stems], pool.map)
        yield lambda: Media(preview.result(), pictures.result(), segments.result())
    finally:
        pool.shutdown(cancel_futures=True)
        feeders.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
