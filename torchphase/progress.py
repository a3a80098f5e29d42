"""How a long computation says how far it is."""

from collections.abc import Callable, Iterator

import torch

Progress = Callable[[float], None]
"""Told the share of the work that is done, from 0 to 1."""


def iterate(count: int, progress: Progress | None = None) -> Iterator[int]:
    """``range(count)`` for a solver's main loop, which reports progress after each pass.

    Passes are named ``torchphase.iteration`` in a profile. None may wait for the device.
    """
    for index in range(count):
        with torch.profiler.record_function("torchphase.iteration"):
            yield index
        if progress:
            progress((index + 1) / count)


def no_progress(share: float) -> None:
    """The `Progress` that tells nobody."""


def part_of(progress: Progress, start: float, end: float) -> Progress:
    """The `Progress` of a stage that takes the whole from one share to another."""
    return lambda share: progress(start + share * (end - start))
