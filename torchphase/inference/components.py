"""Unnamed components, kept in one order from chunk to chunk."""

import scipy.optimize
import torch
from torch import Tensor

SAME_COMPONENT = 0.5
"""The cosine across a seam above which two chunks' components are one."""


def continued(tail: Tensor, head: Tensor, stems: Tensor) -> tuple[Tensor, Tensor]:
    """Reorder ``stems`` so that each goes on from the component that it resembles.

    The others take the places of components that have ended, so the number of files stays near
    what one chunk needs.

    Args:
        tail: The earlier chunk's components round the seam.
        head: The same samples of ``stems``.
        stems: The later chunk's components.

    Returns:
        ``tail`` and ``stems``, with silent components added until they have the same number.
    """
    count = max(len(tail), len(stems))
    tail, head, stems = (_filled(values, count) for values in (tail, head, stems))
    before, after = (torch.nn.functional.normalize(v.flatten(1), dim=1) for v in (tail, head))
    cosine = before @ after.T
    _, order = scipy.optimize.linear_sum_assignment(
        cosine * (cosine > SAME_COMPONENT), maximize=True
    )
    return tail, stems[torch.from_numpy(order)]


def _filled(values: Tensor, count: int) -> Tensor:
    return torch.cat([values, values.new_zeros(count - len(values), *values.shape[1:])])
