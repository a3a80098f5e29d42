"""Audio files to tensors and back, whole or piece by piece."""

import errno
import os
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

import numpy as np
import soundfile
import torch
from torch import Tensor

from torchphase.dsp.waveform import check_format
from torchphase.errors import InputError, blaming
from torchphase.io.atomic import replacing
from torchphase.io.decoding import decode
from torchphase.io.encoding import interleaved

WAV_LIMIT = 2**32 - 2**16
"""Bytes. Longer stems are written as RF64, the form of WAV that has no such limit."""

_SEEKING = threading.Lock()


def load_audio(path: str | Path) -> tuple[Tensor, int]:
    """Float32 ``[channels, samples]`` and the sample rate, from WAV, FLAC, MP3, M4A and more.

    Examples:
        >>> import torch
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.io import load_audio, save_audio
        >>> with TemporaryDirectory() as folder:
        ...     save_audio(f"{folder}/take.wav", torch.zeros(2, 100), 48000)
        ...     audio, sample_rate = load_audio(f"{folder}/take.wav")
        >>> audio.shape, sample_rate
        (torch.Size([2, 100]), 48000)
    """
    with blaming(path):
        blocks, rates = zip(*decode(Path(path)), strict=True)
    return _as_tensor(np.concatenate(blocks)), rates[0]


def save_audio(path: str | Path, audio: Tensor, sample_rate: int) -> None:
    """Write ``[samples]`` or ``[channels, samples]`` as a float32 WAV file.

    Examples:
        >>> import torch
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.io import load_audio, save_audio
        >>> with TemporaryDirectory() as folder:
        ...     save_audio(f"{folder}/loud.wav", torch.tensor([0.5, -2.0]), 8000)
        ...     load_audio(f"{folder}/loud.wav")  # nothing clips
        (tensor([[ 0.5000, -2.0000]]), 8000)
    """
    if Path(path).suffix.lower() != ".wav":
        raise InputError(f"{path}: audio is saved as WAV, so the name must end in .wav")
    audio = torch.atleast_2d(audio)
    with blaming(path):
        if audio.dim() != 2 or not audio.is_floating_point():
            raise InputError("audio must be floats, as [samples] or [channels, samples]")
        check_format(len(audio), sample_rate)
    with replacing(path) as scratch, WavWriter(scratch, sample_rate, *audio.shape) as writer:
        writer.write(audio)


class WavWriter:
    """Writes float32 audio of a known length in pieces. A failure is an ``OSError``."""

    def __init__(self, path: Path, sample_rate: int, channels: int, length: int) -> None:
        kind = "RF64" if 4 * channels * length > WAV_LIMIT else "WAV"
        self._raw = path.open("wb", buffering=0)
        try:
            self._file = soundfile.SoundFile(
                self._raw.fileno(), "w", sample_rate, channels, "FLOAT", format=kind, closefd=False
            )
        except soundfile.SoundFileError as error:
            self._raw.close()
            raise self._failure() from error

    def write(self, audio: Tensor) -> None:
        frames = interleaved(audio.float())
        try:
            self._file.write(frames)
        except (soundfile.SoundFileError, AssertionError) as error:  # it asserts on a short write
            raise self._failure() from error

    def _failure(self) -> OSError:
        return OSError(errno.ENOSPC, "is the disk full?")  # libsndfile keeps the cause to itself

    def __enter__(self) -> "WavWriter":
        return self

    def __exit__(self, *exception: object) -> None:
        with self._raw:
            self._file.close()


class Recording:
    """A decoded and checked file to read spans from. A long one waits on disk, not in memory."""

    def __init__(
        self, store: Tensor | IO[bytes], sample_rate: int, channels: int, length: int
    ) -> None:
        self._store = store
        self.sample_rate = sample_rate
        self.channels = channels
        self.length = length

    @classmethod
    def of(cls, audio: Tensor, sample_rate: int) -> "Recording":
        return cls(audio, sample_rate, *audio.shape)

    @classmethod
    def if_short(cls, path: Path, most_samples: int) -> "Recording | None":
        """The file in memory, or None as soon as it proves longer than that."""
        blocks = []
        count = 0
        sample_rate = 0
        with blaming(path):
            for block, sample_rate in decode(path):  # noqa: B007
                blocks.append(block)
                if (count := count + block.size) > most_samples:
                    return None
        return cls.of(_as_tensor(np.concatenate(blocks)), sample_rate)

    @classmethod
    def on_disk(cls, path: Path, folder: Path) -> "Recording":
        """The file in a nameless scratch file in ``folder``, which no kill can leave behind."""
        with ExitStack() as on_failure:
            store = on_failure.enter_context(tempfile.TemporaryFile(dir=folder))
            length = 0
            with blaming(path):
                for block, sample_rate in decode(path):
                    store.write(block.tobytes())
                    layout = (sample_rate, block.shape[1])
                    length += len(block)
            on_failure.pop_all()
        return cls(store, *layout, length)

    @property
    def duration(self) -> float:
        return self.length / self.sample_rate

    def read(self, start: int, end: int) -> Tensor:
        """``[channels, samples]`` from ``start`` up to ``end``, or to the end of the file."""
        if isinstance(self._store, Tensor):
            return self._store[:, start:end]
        with _SEEKING:
            self._store.seek(4 * self.channels * start)
            data = self._store.read(4 * self.channels * max(0, min(end, self.length) - start))
        return _as_tensor(np.frombuffer(data, np.float32).reshape(-1, self.channels))

    def close(self) -> None:
        if not isinstance(self._store, Tensor):
            self._store.close()


def _as_tensor(frames: np.ndarray) -> Tensor:
    return torch.from_numpy(frames.T.copy())


class AudioFile:
    """A file to read spans from. WAV and FLAC are sought in; others are decoded whole each time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            info = soundfile.info(os.fsencode(path))
            self._seekable = info.format in ("WAV", "RF64", "FLAC") and 0 < info.frames < 2**40
        except soundfile.SoundFileError:
            self._seekable = False
        if self._seekable:
            self.sample_rate = info.samplerate
            self.channels = info.channels
            self.length = info.frames
            with blaming(path):
                check_format(self.channels, self.sample_rate)
        else:
            audio, self.sample_rate = load_audio(path)
            self.channels, self.length = audio.shape

    def read(self, start: int, end: int) -> Tensor:
        """``[channels, end − start]``, silent past the file's end."""
        audio = None
        if self._seekable and (start or end < self.length):
            with suppress(soundfile.SoundFileError):
                span = soundfile.read(
                    os.fsencode(self.path), start=start, stop=end, dtype="float32", always_2d=True
                )
                audio = _as_tensor(span[0])
        if audio is None or not np.isfinite(audio.numpy()).all():  # the decoder says what is wrong
            audio = load_audio(self.path)[0][:, start:end]
        missing = end - start - audio.shape[1]
        return torch.nn.functional.pad(audio, (0, missing)) if missing else audio


def stated_seconds(path: Path) -> float:
    """A file's duration by its header, or else a guess from its size."""
    with suppress(soundfile.SoundFileError, OSError, ValueError):
        if path.is_file() and 0 < (seconds := soundfile.info(os.fsencode(path)).duration) < 1e6:
            return seconds
    from torchphase.io.ffmpeg import ffmpeg_seconds  # slow to import

    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return ffmpeg_seconds(file) or path.stat().st_size / 32000
    return 0.0
