"""Audio files as streams of blocks. The content decides the format, never the extension."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from torchphase.dsp.waveform import check_format
from torchphase.errors import InputError
from torchphase.io.headers import WavFormat, check_size, is_in_vorbis_order, wav_format

BLOCK_FRAMES = 1 << 16
LOUDEST_SAMPLE = 1e15
"""Float files may pass 1, but far past this a sum of squares overflows."""

SOUNDFILE_MARKS = (b"RIFF", b"RIFX", b"RF64", b"FORM", b"caff", b".snd", b"OggS")
"""The rest goes to FFmpeg: libsndfile misjudges the length of some MP3, FLAC and Wave64 files."""

WAV_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}
"""Vorbis has the centre second and the LFE last, and libsndfile leaves them there."""

Block = tuple[np.ndarray, int]
"""Float32 ``[frames, channels]``, and the sample rate."""


def decode(path: Path) -> Iterator[Block]:
    """Checked blocks of one format. No length in a header is trusted for an allocation."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError("is a pipe or a device; save the audio to a file first")
    frames = 0
    with path.open("rb") as file:
        for block, rate in _blocks(file, path):
            sound = np.abs(block) < LOUDEST_SAMPLE
            if not sound.all():
                time = (frames + np.argmin(sound.all(1))) / rate
                raise InputError(
                    f"has NaN, infinite or absurdly large samples, first at {time:.3f} s"
                )
            frames += len(block)
            yield block, rate
    if not frames:
        raise InputError("the file holds no samples")


def _blocks(file: BinaryIO, path: Path) -> Iterator[Block]:
    if not (mark := file.read(4)):
        raise InputError("the file is empty")
    check_size(file)
    if wav := wav_format(file):
        check_format(wav.channels, wav.sample_rate)
        if 32 < wav.bits < 64:
            raise InputError(f"has samples of {wav.bits} bits; save it with 16, 24 or 32")
        if (wav.bits, wav.width) == (24, 4):
            yield from _padded_blocks(file, wav)
            return
    if mark in SOUNDFILE_MARKS:
        with path.open("rb") as raw:
            if (sound := _opened(raw)) is not None:
                with sound:
                    if not sound.subtype.startswith("MPEG"):
                        order = WAV_ORDER.get(sound.channels) if is_in_vorbis_order(file) else None
                        for block, rate in _soundfile_blocks(sound):
                            yield block if order is None else block[:, order], rate
                        return
    from torchphase.io.ffmpeg import ffmpeg_blocks  # slow to import, and WAV does not need it

    yield from ffmpeg_blocks(file)


def _opened(raw: BinaryIO) -> soundfile.SoundFile | None:
    try:
        return soundfile.SoundFile(raw.fileno(), closefd=False)
    except soundfile.SoundFileError:
        return None


def _soundfile_blocks(file: soundfile.SoundFile) -> Iterator[Block]:
    check_format(file.channels, file.samplerate)
    frames = 0
    try:
        while len(block := file.read(BLOCK_FRAMES, dtype="float32", always_2d=True)):
            frames += len(block)
            yield block, file.samplerate
    except soundfile.SoundFileError as error:
        time = frames / file.samplerate
        raise InputError(f"is damaged or cut short after {time:.1f} s ({error})") from error


def _padded_blocks(file: BinaryIO, wav: WavFormat) -> Iterator[Block]:
    """24 bits in 32: at the high end by the standard, but at the low end as ALSA writes them."""
    at_low_end = any((words & 0xFF).any() for words in _words(file, wav)) and all(
        np.isin(words >> 24, (0, -1)).all() for words in _words(file, wav)
    )
    for words in _words(file, wav):
        yield (words << 8 * at_low_end).astype(np.float32) / 2**31, wav.sample_rate


def _words(file: BinaryIO, wav: WavFormat) -> Iterator[np.ndarray]:
    """A WAV file's samples as 32-bit integers."""
    file.seek(wav.data.start)
    left = wav.data.size
    step = 4 * wav.channels
    while frames := len(data := file.read(min(left, step * BLOCK_FRAMES))) // step:
        left -= len(data)
        yield np.frombuffer(data, "<i4", frames * wav.channels).reshape(frames, wav.channels)
