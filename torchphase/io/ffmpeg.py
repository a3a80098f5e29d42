"""Compressed audio through PyAV, less the delay and padding that its encoder declares."""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from itertools import chain, pairwise
from typing import BinaryIO

import av
import numpy as np
from av.container import InputContainer

from torchphase.dsp.waveform import check_format
from torchphase.errors import InputError
from torchphase.io.mp3_files import Mp3, mp3_files

MP3_DECODER_DELAY = 529
"""Samples. iTunes leaves them out of the delay that it declares."""

LONGEST_PADDING = 8192
"""Samples. More than this past the declared end is sound, and is kept."""

AAC_FRAMES = (1024, 2048)
"""Samples in a frame, without and with spectral band replication."""

UNCOUNTED_FRAMES = 2
"""Encoders differ on whether an MP3 file's header and last frame count."""

_ITUNES_TAG = re.compile(r"\s*[0-9a-f]+ ([0-9a-f]+) [0-9a-f]+ ([0-9a-f]+)", re.IGNORECASE)

Block = tuple[np.ndarray, int]


def ffmpeg_blocks(file: BinaryIO) -> Iterator[Block]:
    """The first audio stream as float32 ``[frames, channels]``, with the sample rate."""
    formats = set()
    seconds = 0.0
    for piece in mp3_files(file) or [Mp3(0, file.seek(0, os.SEEK_END), 0)]:
        for block, rate in _stream(_Nameless(file, piece.start, piece.end), piece.frames, seconds):
            formats.add((block.shape[1], rate))
            if len(formats) > 1:
                raise InputError(f"the channels or the sample rate change after {seconds:.1f} s")
            seconds += len(block) / rate
            yield block, rate


def _stream(file: "_Nameless", promised_frames: int, start: float) -> Iterator[Block]:
    try:
        # From an open file with no protocol allowed, a playlist cannot name other files or hosts.
        with av.open(
            file, "r", options={"protocol_whitelist": "none"}, metadata_errors="ignore"
        ) as container:
            if not container.streams.audio:
                raise InputError("holds no audio stream")
            yield from _trimmed(
                _decoded(container, promised_frames, start), *_declared_span(container)
            )
    except (InputError, MemoryError):
        raise
    except (av.FFmpegError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be decoded as audio ({reason})") from error


def _decoded(container: InputContainer, promised_frames: int, start: float) -> Iterator[Block]:
    stream = container.streams.audio[0]
    kind = container.format.name
    if stream.codec_context is None:
        raise InputError("cannot be decoded as audio (its encoding is unknown)")
    if kind == "flac":
        stream.codec_context.options = {"err_detect": "crccheck+explode"}
    to_float = cache(lambda *_: av.AudioResampler(format="flt"))  # one for each format
    packets = 0
    samples = 0
    seconds = start
    failed = False
    demuxed: Iterator[av.Packet] = chain(container.demux(stream), [av.Packet()])
    for packet, following in pairwise(demuxed):
        packets += bool(packet.size)
        try:
            frames = stream.decode(packet)
        except av.InvalidDataError:
            frames = []
            failed = True
        if packets == 1 and packet.size and _is_undeclared_delay(container, frames):
            continue
        if failed and (frames or kind != "mp3"):  # tags and filler may follow an MP3's last frame
            raise InputError(f"is damaged or cut short after {seconds:.1f} s")
        for frame in frames:
            check_format(frame.layout.nb_channels, frame.sample_rate)
            samples += frame.samples
            seconds = start + samples / frame.sample_rate
            ends_mp4 = "mp4" in kind and not following.size
            kept = _unpadded(packet, frame.sample_rate) if ends_mp4 else None
            for converted in to_float(frame.layout.name, frame.sample_rate).resample(frame):
                block = converted.to_ndarray().reshape(converted.samples, -1)
                yield block[:kept], frame.sample_rate
    if packets + UNCOUNTED_FRAMES < promised_frames:
        raise InputError(
            f"is cut short: its header promises {promised_frames} frames, and {packets} follow"
        )
    if kind == "flac" and stream.duration and samples != stream.duration:
        raise InputError(f"its header promises {stream.duration} samples, but {samples} follow")


def _is_undeclared_delay(container: InputContainer, first: list[av.AudioFrame]) -> bool:
    """Every AAC encoder is a frame late. If the file said so, FFmpeg would have dropped that frame.

    A fragmented MP4 has no edit list to say it in, and Matroska had no field for it at first.
    """
    codec = container.streams.audio[0].codec_context
    kinds = container.format.name.split(",")
    whole = sum(frame.samples for frame in first) in AAC_FRAMES
    by_ffmpeg = "mp4" in kinds and container.metadata.get("encoder", "").startswith("Lavf")
    fragmented = "mp4" in kinds and not container.streams.audio[0].frames
    told = "iTunSMPB" in container.metadata or ("mp4" in kinds and (first and first[0].pts) != 0)
    return (
        codec.name == "aac"
        and whole
        and not told
        and ("matroska" in kinds or by_ffmpeg or fragmented)
    )


def _unpadded(last: av.Packet, sample_rate: int) -> int | None:
    """The samples of an MP4's last packet that are sound. Its edit list rounds to milliseconds."""
    return round((last.duration or 0) * (last.time_base or 0) * sample_rate) or None


def _declared_span(container: InputContainer) -> tuple[int, float]:
    """Where an iTunes tag puts the sound within what FFmpeg decodes, in samples.

    FFmpeg itself drops the delay given by a LAME header, an edit list or an M4A's iTunes tag.
    """
    stream = container.streams.audio[0]
    kinds = container.format.name.split(",")
    if tag := _ITUNES_TAG.match(container.metadata.get("iTunSMPB", "")):
        delay = int(tag[1], 16)
        length = int(tag[2], 16) or math.inf
        if "m4a" in kinds:
            return 0, length
        if "mp3" in kinds and not stream.start_time and delay < LONGEST_PADDING:
            return delay + MP3_DECODER_DELAY, delay + MP3_DECODER_DELAY + length
    return 0, math.inf


def _trimmed(blocks: Iterator[Block], start: int, end: float) -> Iterator[Block]:
    position = 0
    beyond = []
    for block, rate in blocks:
        first, last = (int(min(max(edge - position, 0), len(block))) for edge in (start, end))
        position += len(block)
        if first < last:
            yield block[first:last], rate
        if last < len(block):
            beyond.append((block[last:], rate))
        if position > end + LONGEST_PADDING:
            yield from beyond
            end = math.inf
            beyond = []


class _Nameless:
    """A span of a file without its name, so that FFmpeg cannot be misled by a wrong extension."""

    def __init__(self, file: BinaryIO, start: int, end: int) -> None:
        self._file = file
        self._start = start
        self._end = end
        file.seek(start)

    def tell(self) -> int:
        return self._file.tell() - self._start

    def read(self, count: int) -> bytes:
        return self._file.read(max(0, min(count, self._end - self._file.tell())))

    def seek(self, offset: int, whence: int) -> int:
        place = (self._start, self._file.tell(), self._end)[whence] + offset
        try:
            return self._file.seek(place) - self._start if place >= self._start else -1
        except (OSError, OverflowError):  # FFmpeg expects a status; PyAV would print a traceback
            return -1


def ffmpeg_seconds(file: BinaryIO) -> float:
    """The duration that a file states, or 0."""
    try:
        whole = _Nameless(file, 0, file.seek(0, os.SEEK_END))
        with av.open(whole, "r", options={"protocol_whitelist": "none"}) as container:
            return (container.duration or 0) / av.time_base
    except (av.FFmpegError, ValueError):
        return 0.0
