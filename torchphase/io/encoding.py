"""FLAC and MP3 files from float audio."""

import errno
import io
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np
import soundfile
from torch import Tensor

from torchphase.dsp.chunks import Source
from torchphase.errors import InputError

MOST_CHANNELS = {"wav": 64, "flac": 8, "mp3": 2}
"""The formats of stems."""

MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
BLOCK = 1 << 18


def check_channels(kind: str, channels: int) -> None:
    if channels > MOST_CHANNELS[kind]:
        raise InputError(f"has {channels} channels, and format={kind} takes {MOST_CHANNELS[kind]}")


def blocks(source: Source) -> Iterator[Tensor]:
    for start in range(0, source.length, BLOCK):
        yield source.read(start, min(start + BLOCK, source.length))


def interleaved(audio: Tensor) -> np.ndarray:
    """``[samples, channels]``, as files hold them. For two channels a transposed copy is slower."""
    return np.stack(list(audio.numpy(force=True)), 1)


def write_flac(
    file: BinaryIO, audio: Iterable[Tensor], rate: int, channels: int, bits: int
) -> None:
    """From consecutive ``[channels, samples]`` within ±1, or of 16-bit integers."""
    # Through Python's file, each failure to write would print a traceback from a callback.
    target = file.fileno() if isinstance(file, io.BufferedWriter) else file
    try:
        with soundfile.SoundFile(
            target,
            "w",
            rate,
            channels,
            f"PCM_{bits}",
            format="FLAC",
            closefd=False,
            compression_level=0.2,
        ) as sound:
            for block in audio:
                sound.write(interleaved(block))
    except (soundfile.SoundFileError, AssertionError) as error:  # it asserts on a short write
        raise OSError(errno.ENOSPC, f"is the disk full? {error}".strip()) from error


def write_mp3(
    file: BinaryIO,
    audio: Iterable[Tensor],
    rate: int,
    channels: int,
    bit_rate: int,
    *,
    quick: bool = False,
) -> None:
    """At the nearest sample rate that MP3 has, and that the bit rate can carry.

    ``quick`` does without noise shaping, in less than half the time.
    """
    import av  # slow to import

    layout = ("mono", "stereo")[channels - 1]
    usable = min(rate, bit_rate, MP3_RATES[-1])
    own = next(each for each in MP3_RATES if each >= usable)
    with av.open(file, "w", format="mp3") as container:
        options = {"compression_level": "7"} if quick else {}
        stream = container.add_stream("mp3", own, options, layout=layout)
        stream.bit_rate = min(bit_rate, 8 * own)
        position = 0
        for block in audio:
            frame = av.AudioFrame.from_ndarray(block.contiguous().numpy(), "fltp", layout)
            frame.sample_rate = rate
            frame.pts = position
            position += block.shape[1]
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
