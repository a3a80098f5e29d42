"""Unnamed components, kept in one order from chunk to chunk."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchphase.models.results import Table

SAME_COMPONENT = 0.5
"""The cosine across a seam above which two chunks' components are one."""


def continued(tail: Tensor, head: Tensor, stems: Tensor) -> tuple[Tensor, Tensor, list[int]]:
    """Reorder ``stems`` so that each goes on from the component that it resembles.

    The others take the places of components that have ended, so the number of files stays near
    what one chunk needs.

    Args:
        tail: The earlier chunk's components around the seam.
        head: The same samples of ``stems``.
        stems: The later chunk's components.

    Returns:
        ``tail`` and ``stems``, with silent components added until they have the same number;
        and for each of the given stems, its new index.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    count = max(len(tail), len(stems))
    tail, head, stems = (_filled(values, count) for values in (tail, head, stems))
    before, after = (torch.nn.functional.normalize(v.flatten(1), dim=1) for v in (tail, head))
    cosine = before @ after.T
    _, order = linear_sum_assignment(cosine * (cosine > SAME_COMPONENT), maximize=True)
    return tail, stems[torch.from_numpy(order)], order.argsort().tolist()


def renumbered(tables: Mapping[str, Table], places: Sequence[int]) -> dict[str, Table]:
    """Each ``component`` column, which counts from 1, follows its components' new indices."""

    def moved(table: Table) -> Table:
        numbers = torch.as_tensor(table["component"]).tolist()
        return {**table, "component": [places[number - 1] + 1 for number in numbers]}

    return {name: moved(t) if "component" in t else t for name, t in tables.items()}


def _filled(values: Tensor, count: int) -> Tensor:
    return torch.cat([values, values.new_zeros(count - len(values), *values.shape[1:])])
