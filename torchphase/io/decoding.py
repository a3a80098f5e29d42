"""Audio files as streams of blocks. The content decides the format, never the extension."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from torchphase.errors import InputError
from torchphase.models.base import check_format

BLOCK_FRAMES = 1 << 16
LOUDEST_SAMPLE = 1e15
"""Float files may pass 1, but far past this a sum of squares overflows."""

log = logging.getLogger(__name__)

Block = tuple[np.ndarray, int]
"""Float32 ``[frames, channels]``, and the sample rate."""


def decode(path: Path) -> Iterator[Block]:
    """Checked blocks of one format. No length in a header is trusted for an allocation."""
    with path.open("rb") as file:
        if not file.read(1):
            raise InputError("the file is empty")
    layout, frames = None, 0
    for block, rate in _blocks(path):
        if layout is None:
            check_format(block.shape[1], rate)
            layout = (block.shape[1], rate)
        if (block.shape[1], rate) != layout:
            raise InputError("the channels or the sample rate change within the file")
        sound = np.abs(block) < LOUDEST_SAMPLE
        if not sound.all():
            time = (frames + np.argmin(sound.all(1))) / rate
            raise InputError(f"has NaN, infinite or absurdly large samples, first at {time:.3f} s")
        frames += len(block)
        yield block, rate
    if not frames:
        raise InputError("the file holds no samples")


def _blocks(path: Path) -> Iterator[Block]:
    with path.open("rb") as raw:
        try:
            file = soundfile.SoundFile(raw.fileno(), closefd=False)
        except soundfile.SoundFileError:
            file = None
        if file is not None:
            with file:
                _check_header(file, path)
                if file.format != "MP3":  # libsndfile stops early where no header gives the length
                    padded = _has_padded_samples(file, path)
                    yield from _padded_blocks(file, path) if padded else _soundfile_blocks(file)
                    return
    yield from _av_blocks(path)


def _has_padded_samples(file: soundfile.SoundFile, path: Path) -> bool:
    """Whether 24 bits lie at the low end of 32, as ALSA writes them. Both decoders misread that."""
    header = dict(re.findall(r"(Bit Width|Valid Bits|Block Align)\s*: (\d+)", file.extra_info))
    bits = header.get("Valid Bits", header.get("Bit Width"))
    if file.format not in ("WAV", "WAVEX") or (bits, header.get("Block Align")) != (
        "24",
        str(4 * file.channels),
    ):
        return False
    # The standard puts them at the high end, which leaves every low byte zero.
    return any((words & 0xFF).any() for words in _words(path, file.channels))


def _padded_blocks(file: soundfile.SoundFile, path: Path) -> Iterator[Block]:
    for words in _words(path, file.channels):
        yield (words << 8).astype(np.float32) / 2**31, file.samplerate


def _words(path: Path, channels: int) -> Iterator[np.ndarray]:
    """A WAV file's data chunk as 32-bit integers."""
    with path.open("rb") as raw:
        raw.seek(12)
        while (chunk := raw.read(8))[:4] not in (b"data", b""):
            size = int.from_bytes(chunk[4:], "little")
            raw.seek(size + size % 2, 1)
        left = int.from_bytes(chunk[4:], "little")
        while frames := len(data := raw.read(min(left, 4 * channels * BLOCK_FRAMES))) // (
            4 * channels
        ):
            left -= len(data)
            yield np.frombuffer(data, "<i4", frames * channels).reshape(frames, channels)


def _check_header(file: soundfile.SoundFile, path: Path) -> None:
    check_format(file.channels, file.samplerate)
    sizes = re.search(r"(?:data|SSND)\s*: (\d+) \(should be (\d+)\)", file.extra_info)
    if sizes is None:
        return
    promised, present = int(sizes[1]), int(sizes[2])
    if promised in (0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000):
        log.info("%s: was written as a stream, with no length in its header", path)
    elif promised > present + 8:
        raise InputError(
            f"is cut short: its header promises {promised} bytes of audio, and {present} follow"
        )


def _soundfile_blocks(file: soundfile.SoundFile) -> Iterator[Block]:
    frames = 0
    try:
        while len(block := file.read(BLOCK_FRAMES, dtype="float32", always_2d=True)):
            frames += len(block)
            yield block, file.samplerate
    except soundfile.SoundFileError as error:
        time = frames / file.samplerate
        raise InputError(f"is damaged or cut short after {time:.1f} s ({error})") from error
    if file.format == "FLAC" and frames < file.frames < 2**62:
        raise InputError(f"is cut short: its header promises {file.frames} samples, not {frames}")


def _av_blocks(path: Path) -> Iterator[Block]:
    import av  # slow to import, and most files do not need it

    try:
        # From an open file with no protocol allowed, a playlist cannot name other files or hosts.
        with (
            path.open("rb") as file,
            av.open(_Nameless(file), "r", options={"protocol_whitelist": "none"}) as container,
        ):
            if not container.streams.audio:
                raise InputError("holds no audio stream")
            to_float = av.AudioResampler(format="flt")
            for frame in container.decode(container.streams.audio[0]):
                check_format(frame.layout.nb_channels, frame.sample_rate)
                for converted in to_float.resample(frame):
                    yield converted.to_ndarray().reshape(converted.samples, -1), frame.sample_rate
    except InputError:
        raise
    except (av.FFmpegError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be decoded as audio ({reason})") from error


class _Nameless:
    """A file without its name, so that FFmpeg cannot be misled by a wrong extension."""

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.seek, self.tell = file.read, file.seek, file.tell
