"""Stems and their residual, written to a folder as their pieces arrive."""

import logging
import math
from collections.abc import Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchphase.io import encoding
from torchphase.io.audio import AudioFile, Recording, WavWriter
from torchphase.io.paths import file_names
from torchphase.models.results import Table

RESIDUAL = "residual"
MINUS = "minus"
BLOCK = 1 << 16
MP3_BITS = 128_000
"""Per second and channel."""

Pieces = Iterable[tuple[tuple[str, ...] | None, Tensor]]
"""The parts' names, and consecutive pieces of their stems."""

log = logging.getLogger(__name__)


@dataclass
class Stem:
    """A file in the result folder. ``index`` is its place among the model's stems, if any."""

    index: int | None
    name: str
    title: str = ""
    energy: float = 0.0
    peak: float = 0.0


def write_stems(
    folder: Path,
    recording: Recording,
    pieces: Pieces,
    only: Collection[int] | None,
    minus_one: bool,
) -> tuple[list[Stem], list[Stem]]:
    """The stems with the residual last, and the recording less each stem if that is asked for.

    Stems whose index is not in ``only`` go to the residual. Each piece is written while the next
    is fitted.
    """
    layout = (recording.sample_rate, recording.channels, recording.length)
    parts = None
    files: dict[str, tuple[Stem, WavWriter]] = {}

    def write(name: str, index: int | None, position: int, samples: np.ndarray) -> None:
        if name not in files:
            files[name] = Stem(index, name), stack.enter_context(WavWriter(folder / name, *layout))
            for start in range(0, position, BLOCK):
                files[name][1].write(torch.zeros(layout[1], min(BLOCK, position - start)))
        stem, writer = files[name]
        stem.peak = max(stem.peak, float(samples.max(initial=0)), -float(samples.min(initial=0)))
        if samples.any():
            stem.energy += float(np.einsum("ij,ij", samples, samples, dtype=np.float64))
        if not math.isfinite(stem.energy):
            raise ArithmeticError("the model gave NaN or infinite samples")
        writer.write(torch.from_numpy(samples))

    def write_all(first: int, parts: tuple[str, ...] | None, piece: Tensor) -> None:
        """For speed in blocks that stay in the cache, and in NumPy, which starts no threads."""
        names = file_names(parts, [RESIDUAL]) if parts else [f".{i}" for i in range(len(piece))]
        chosen = [index for index in range(len(piece)) if only is None or index in only]
        with_minus = minus_one and parts is not None
        if with_minus:
            (folder / MINUS).mkdir(exist_ok=True)
        for number, block in enumerate(piece.split(BLOCK, -1)):
            position = first + number * BLOCK
            stems = block.numpy(force=True)
            left = whole = recording.read(position, position + stems.shape[-1]).numpy()
            for index in chosen:
                write(f"{names[index]}.wav", index, position, stems[index])
                left = left - stems[index]
                if with_minus:
                    write(f"{MINUS}/{names[index]}.wav", index, position, whole - stems[index])
            write(f"{RESIDUAL}.wav", None, position, left)

    with ExitStack() as stack, ThreadPoolExecutor(1) as scribe:
        position = 0
        busy = None
        for parts, piece in pieces:
            if busy:
                busy.result()
            busy = scribe.submit(write_all, position, parts, piece)
            position += piece.shape[-1]
            del piece  # so that it is freed as soon as it is written
        if busy:
            busy.result()
    residual = files.pop(f"{RESIDUAL}.wav")[0]
    residual.title = RESIDUAL
    stems, without = (
        [s for s, _ in files.values() if ("/" in s.name) == own] for own in (False, True)
    )
    if parts is None:
        stems.sort(key=lambda stem: -stem.energy)
        for number, stem in enumerate(stems, 1):
            stem.title = f"component_{number:02}"
            stem.name = (folder / stem.name).rename(folder / f"{stem.title}.wav").name
    else:
        for stem in (*stems, *without):
            stem.title = parts[stem.index or 0]
    return [*stems, residual], without


def convert(folder: Path, stems: Sequence[Stem], kind: str, source: object) -> float:
    """Replace WAV files by FLAC or MP3. Returns the gain, common to all, that avoids clipping."""
    if kind == "wav":
        return 1.0
    gain = 0.999 / peak if (peak := max(stem.peak for stem in stems)) > 1 else 1.0
    if gain < 1:
        turned = -20 * math.log10(gain)
        log.warning(
            "%s: all stems are %.1f dB quieter, or %s would clip them", source, turned, kind
        )
    for stem in stems:
        wav = AudioFile(folder / stem.name)
        stem.name = f"{stem.name.removesuffix('wav')}{kind}"
        audio = (gain * b for b in encoding.blocks(wav))
        layout = (wav.sample_rate, wav.channels)
        with (folder / stem.name).open("wb") as file:
            if kind == "flac":
                encoding.write_flac(file, audio, *layout, 24)
            else:
                encoding.write_mp3(file, audio, *layout, MP3_BITS * wav.channels)
        wav.path.unlink()
    return gain


def stem_table(stems: Sequence[Stem], samples: int, by_chunk: Sequence[Table]) -> dict[str, list]:
    """Each stem's RMS level in dBFS, and its expected SI-SDR over all chunks."""
    expected: list[float | None] = [None] * len(stems)
    if by_chunk:
        energy, score = (
            torch.stack([torch.as_tensor(t[key]).double().cpu() for t in by_chunk])
            for key in ("energy", "expected_si_sdr")
        )
        ratio = (energy.sum(0) / (energy * 10 ** (-score / 10)).sum(0)).tolist()
        found = (ratio[stem.index or 0] for stem in stems)
        expected = [round(10 * math.log10(value), 1) if value > 0 else None for value in found]
    levels = [round(10 * math.log10(max(stem.energy / samples, 1e-20)), 1) for stem in stems]
    return {"part": [stem.title for stem in stems], "level": levels, "expected_si_sdr": expected}
