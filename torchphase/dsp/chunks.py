"""Long recordings in overlapping chunks, which shrink when a device runs out of memory."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from torchphase.errors import InputError
from torchphase.memory import is_out_of_memory, release_memory
from torchphase.progress import Progress, part_of

CONTEXT = 2.0
"""Seconds that a chunk sees beyond its own span, so that notes at a seam are fitted whole."""

FADE = 0.5
"""Seconds either side of a seam over which two chunks are crossfaded."""

SHORTEST = 2.0
MOST_SAMPLES = 6_000_000
"""Over all channels of a chunk: a little over a minute of stereo at 48 kHz."""

log = logging.getLogger(__name__)
Result = TypeVar("Result")


class Source(Protocol):
    """A recording to read spans from, as ``[channels, samples]``."""

    sample_rate: int
    channels: int
    length: int

    def read(self, start: int, end: int) -> Tensor: ...


@dataclass(frozen=True)
class Chunk:
    """Sample positions: the model sees ``start:end``, and answers for ``own_start:own_end``."""

    start: int
    own_start: int
    own_end: int
    end: int
    sample_rate: int

    @classmethod
    def of(cls, recording: Source) -> "Chunk":
        """All of a recording."""
        return cls(0, 0, recording.length, recording.length, recording.sample_rate)

    @property
    def offset(self) -> float:
        """Seconds from the recording's start to the chunk's."""
        return self.start / self.sample_rate

    @property
    def whole(self) -> bool:
        return (self.start, self.end) == (self.own_start, self.own_end)

    def owns(self, time: Tensor) -> Tensor:
        """Which times, in seconds into the recording, this chunk answers for."""
        after = (time >= self.own_start / self.sample_rate) | (self.own_start == 0)
        return after & ((time < self.own_end / self.sample_rate) | (self.own_end == self.end))


def in_chunks(
    recording: Source,
    seconds: float,
    device: torch.device,
    work: Callable[[Tensor, Chunk, Progress], Result],
    progress: Progress,
) -> Iterator[tuple[Chunk, Result]]:
    """Run ``work`` on chunks of equal length, at most ``seconds`` long without their context."""

    def each(audio: list[Tensor], chunks: list[Chunk], told: Progress) -> list[Result]:
        return [work(audio[0], chunks[0], told)]

    return in_passes(recording, seconds, device, each, progress, 0)


def in_passes(
    recording: Source,
    seconds: float,
    device: torch.device,
    work: Callable[[list[Tensor], list[Chunk], Progress], list[Result]],
    progress: Progress,
    room: int,
) -> Iterator[tuple[Chunk, Result]]:
    """`in_chunks` for work that takes as many chunks at once as fit into ``room`` samples."""
    rate = recording.sample_rate
    length = recording.length
    position = 0
    shortest = round(SHORTEST * rate)
    context = round(CONTEXT * rate)
    longest = longest_chunk(recording, seconds)
    most = max(1, room // (longest + 2 * context))
    while position < length:
        chunks: list[Chunk] = []
        start = position
        while start < length and len(chunks) < most:
            left = math.ceil((length - start) / longest)
            end = start + math.ceil((length - start) / left)
            chunks.append(
                Chunk(max(0, start - context), start, end, min(length, end + context), rate)
            )
            start = end
        told = part_of(progress, position / length, end / length)
        if isinstance(results := _attempt(recording, chunks, device, work, told), str):
            release_memory(results)
            if len(chunks) > 1:
                most = len(chunks) // 2
                continue
            if end - position <= shortest:
                raise InputError(f"{device} runs out of memory even in the shortest chunks")
            longest = max(math.ceil((end - position) / 2), shortest)
            most = 1
            log.warning(
                "%s ran out of memory; continuing in chunks of %.0f s", device, longest / rate
            )
            continue
        for chunk in chunks:
            yield chunk, results.pop(0)
        position = end


def _attempt(
    recording: Source,
    chunks: list[Chunk],
    device: torch.device,
    work: Callable[[list[Tensor], list[Chunk], Progress], list[Result]],
    progress: Progress,
) -> list[Result] | str:
    """Or the message, if memory runs out. The error ends here, since its traceback holds on."""
    try:
        audio = [to_device(recording.read(chunk.start, chunk.end), device) for chunk in chunks]
        return work(audio, chunks, progress)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        return str(error)


def longest_chunk(recording: Source, seconds: float) -> int:
    """The samples that one chunk answers for, at most."""
    rate = recording.sample_rate
    return max(
        round(min(seconds * rate, MOST_SAMPLES / recording.channels)), round(SHORTEST * rate)
    )


def to_device(audio: Tensor, device: torch.device) -> Tensor:
    """On CUDA the copy goes through pinned memory, and the host does not wait for it."""
    if device.type != "cuda" or audio.is_cuda:
        return audio.to(device)
    return audio.pin_memory().to(device, non_blocking=True)


class Crossfade:
    """Joins the chunks' stems ``[stems, channels, samples]`` into consecutive final pieces."""

    def __init__(self) -> None:
        self.tail: Tensor | None = None
        """The last chunk's stems around the coming seam."""

    def head(self, chunk: Chunk, stems: Tensor) -> Tensor:
        """The same samples as `tail`, from the next chunk."""
        fade = round(FADE * chunk.sample_rate)
        seam = chunk.own_start - chunk.start
        return stems[..., seam - fade : seam + fade]

    def add(self, chunk: Chunk, stems: Tensor) -> Tensor:
        """The samples that are now final. They follow those returned before."""
        fade = round(FADE * chunk.sample_rate)
        first = 0 if self.tail is None else chunk.own_start - fade - chunk.start
        last = chunk.own_end - chunk.start - (0 if chunk.own_end == chunk.end else fade)
        final = stems[..., first:last]
        if self.tail is not None:
            rising = torch.linspace(0, torch.pi / 2, 2 * fade, dtype=stems.dtype).sin().square()
            final[..., : 2 * fade] = torch.lerp(self.tail, final[..., : 2 * fade], rising)
        self.tail = stems[..., last : last + 2 * fade].clone()
        return final
