"""Compressed audio through PyAV, less the delay and padding that its encoder declares."""

import math
import re
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import BinaryIO

import av
import numpy as np
from av.container import InputContainer

from torchphase.dsp.waveform import check_format
from torchphase.errors import InputError
from torchphase.io.headers import mp3_frames

MP3_DECODER_DELAY = 529
"""Samples. iTunes leaves them out of the delay that it declares."""

LONGEST_PADDING = 8192
"""Samples. More than this past the declared end is sound, and is kept."""

UNCOUNTED_FRAMES = 2
"""Encoders differ on whether an MP3 file's header and last frame count."""

_ITUNES_TAG = re.compile(r"\s*[0-9a-f]+ ([0-9a-f]+) [0-9a-f]+ ([0-9a-f]+)", re.IGNORECASE)

Block = tuple[np.ndarray, int]


def ffmpeg_blocks(file: BinaryIO) -> Iterator[Block]:
    """The first audio stream as float32 ``[frames, channels]``, with the sample rate."""
    promised_frames = mp3_frames(file)
    file.seek(0)
    try:
        # From an open file with no protocol allowed, a playlist cannot name other files or hosts.
        with av.open(
            _Nameless(file), "r", options={"protocol_whitelist": "none"}, metadata_errors="ignore"
        ) as container:
            if not container.streams.audio:
                raise InputError("holds no audio stream")
            yield from _trimmed(_decoded(container, promised_frames), *_declared_span(container))
    except InputError:
        raise
    except (av.FFmpegError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be decoded as audio ({reason})") from error


def _decoded(container: InputContainer, promised_frames: int) -> Iterator[Block]:
    stream, kind = container.streams.audio[0], container.format.name
    if stream.codec_context is None:
        raise InputError("cannot be decoded as audio (its encoding is unknown)")
    if kind == "flac":
        stream.codec_context.options = {"err_detect": "crccheck+explode"}
    to_float, formats = av.AudioResampler(format="flt"), set()
    packets, samples, seconds, failed = 0, 0, 0.0, False
    demuxed: Iterator[av.Packet] = chain(container.demux(stream), [av.Packet()])
    for packet, following in pairwise(demuxed):
        packets += bool(packet.size)
        try:
            frames = stream.decode(packet)
        except av.InvalidDataError:
            frames, failed = [], True
        if failed and (frames or kind != "mp3"):  # tags and filler may follow an MP3's last frame
            raise InputError(f"is damaged or cut short after {seconds:.1f} s")
        for frame in frames:
            check_format(frame.layout.nb_channels, frame.sample_rate)
            formats.add((frame.layout.nb_channels, frame.sample_rate))
            if len(formats) > 1:
                raise InputError(f"the channels or the sample rate change after {seconds:.1f} s")
            samples += frame.samples
            seconds = samples / frame.sample_rate
            ends_mp4 = "mp4" in kind and not following.size
            kept = _unpadded(packet, frame.sample_rate) if ends_mp4 else None
            for converted in to_float.resample(frame):
                block = converted.to_ndarray().reshape(converted.samples, -1)
                yield block[:kept], frame.sample_rate
    if packets + UNCOUNTED_FRAMES < promised_frames:
        raise InputError(
            f"is cut short: its header promises {promised_frames} frames, and {packets} follow"
        )
    if kind == "flac" and stream.duration and samples != stream.duration:
        raise InputError(f"its header promises {stream.duration} samples, but {samples} follow")


def _unpadded(last: av.Packet, sample_rate: int) -> int | None:
    """The samples of an MP4's last packet that are sound. Its edit list rounds to milliseconds."""
    return round((last.duration or 0) * (last.time_base or 0) * sample_rate) or None


def _declared_span(container: InputContainer) -> tuple[int, float]:
    """Where an iTunes tag puts the sound within what FFmpeg decodes, in samples.

    FFmpeg itself drops the delay given by a LAME header, an edit list or an M4A's iTunes tag.
    """
    stream, kinds = container.streams.audio[0], container.format.name.split(",")
    if tag := _ITUNES_TAG.match(container.metadata.get("iTunSMPB", "")):
        delay, length = int(tag[1], 16), int(tag[2], 16) or math.inf
        if "m4a" in kinds:
            return 0, length
        if "mp3" in kinds and not stream.start_time and delay < LONGEST_PADDING:
            return delay + MP3_DECODER_DELAY, delay + MP3_DECODER_DELAY + length
    return 0, math.inf


def _trimmed(blocks: Iterator[Block], start: int, end: float) -> Iterator[Block]:
    position, beyond = 0, []
    for block, rate in blocks:
        first, last = (int(min(max(edge - position, 0), len(block))) for edge in (start, end))
        position += len(block)
        if first < last:
            yield block[first:last], rate
        if last < len(block):
            beyond.append((block[last:], rate))
        if position > end + LONGEST_PADDING:
            yield from beyond
            end, beyond = math.inf, []


class _Nameless:
    """A file without its name, so that FFmpeg cannot be misled by a wrong extension."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.read, self.tell = file, file.read, file.tell

    def seek(self, offset: int, whence: int) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError:  # FFmpeg expects a status; PyAV would print a traceback
            return -1


def ffmpeg_seconds(file: BinaryIO) -> float:
    """The duration that a file states, or 0."""
    try:
        with av.open(_Nameless(file), "r", options={"protocol_whitelist": "none"}) as container:
            return (container.duration or 0) / av.time_base
    except (av.FFmpegError, ValueError):
        return 0.0
