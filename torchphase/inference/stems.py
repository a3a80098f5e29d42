"""Stems and their residual, written to a folder as their pieces arrive."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import torch
from torch import Tensor

from torchphase.io.audio import Recording, WavWriter
from torchphase.io.paths import file_names

RESIDUAL = "residual"


def write_stems(
    folder: Path, recording: Recording, pieces: Iterable[tuple[tuple[str, ...] | None, Tensor]]
) -> dict[str, str]:
    """Returns the title of each file written, by its name, the residual last."""
    layout = (recording.sample_rate, recording.channels, recording.length)
    energies: list[float] = []
    writers: list[WavWriter] = []
    position, parts = 0, None
    with ExitStack() as stack:
        residual = stack.enter_context(WavWriter(folder / f"{RESIDUAL}.wav", *layout))
        for parts, stems in pieces:
            left = recording.read(position, position + stems.shape[-1]) - stems.sum(0)
            if not left.sum().isfinite():
                raise ArithmeticError("the model gave NaN or infinite samples")
            while len(writers) < len(stems):
                writers.append(stack.enter_context(WavWriter(folder / f".{len(writers)}", *layout)))
                energies.append(0.0)
                for start in range(0, position, 1 << 20):
                    writers[-1].write(torch.zeros(layout[1], min(1 << 20, position - start)))
            for index, stem in enumerate(stems):
                writers[index].write(stem)
                energies[index] += float(stem.norm()) ** 2 if parts is None else 0.0
            residual.write(left)
            position += stems.shape[-1]
    order = sorted(range(len(writers)), key=lambda index: -energies[index])
    titles = parts or tuple(f"component_{number + 1:02}" for number in range(len(writers)))
    names = [f"{name}.wav" for name in file_names(titles, [RESIDUAL])]
    for index, name in zip(order, names, strict=True):
        (folder / f".{index}").rename(folder / name)
    return {**dict(zip(names, titles, strict=True)), f"{RESIDUAL}.wav": RESIDUAL}
