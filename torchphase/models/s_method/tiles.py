"""Work on long axes, a stretch at a time. This exists for speed alone."""

from collections.abc import Callable

import torch
from torch import Tensor

CPU_TILE, GPU_TILE = 2**21, 2**25
"""Values that exist at once: what stays in a CPU's cache, and what bounds a GPU's memory."""


def tile_size(like: Tensor, width: int) -> int:
    """How many rows of ``width`` values to take at once."""
    return max(1, (CPU_TILE if like.is_cpu else GPU_TILE) // width)


def in_tiles(function: Callable[..., Tensor], *operands: Tensor, width: int) -> Tensor:
    """``function(*operands)``, which treats each row by itself and needs ``width`` values."""
    size = tile_size(operands[0], width)
    results = list(map(function, *(operand.split(size) for operand in operands)))
    return results[0] if len(results) == 1 else torch.cat(results)
