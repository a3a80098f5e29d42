"""Which of a model's stems stands for which true stem."""

from collections.abc import Sequence

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchphase.evaluation.metrics import si_sdr

MISSING = -20.0
"""The SI-SDR in dB of a part that has no stem, and the lowest that counts in matching."""

Pairs = dict[int, int]
"""For the index of each true part that has one, the index of its match."""


def by_name(names: Sequence[str], true_names: Sequence[str]) -> Pairs:
    """In any case, unless two names differ in nothing else."""
    places = {name.casefold(): index for index, name in enumerate(names)}
    places |= {name: index for index, name in enumerate(names)}
    found = (places.get(name, places.get(name.casefold())) for name in true_names)
    return {part: index for part, index in enumerate(found) if index is not None}


def best_pairs(gains: Tensor, allowed: Tensor | None = None) -> Pairs:
    """The one-to-one matching of the highest sum, from ``[true parts, found parts]``."""
    allowed = torch.ones_like(gains, dtype=torch.bool) if allowed is None else allowed
    rows, columns = linear_sum_assignment(gains.where(allowed, -1e9).numpy(), maximize=True)
    return {int(r): int(c) for r, c in zip(rows, columns, strict=True) if allowed[r, c]}


def one_to_one(stems: Tensor, true: Tensor, allowed: Tensor | None = None) -> tuple[Pairs, Tensor]:
    """The best matching among the ``allowed`` pairs, and the SI-SDR that it gives each part."""
    table = torch.full((len(true), len(stems)), MISSING, dtype=torch.float64)
    for index, stem in enumerate(stems):
        table[:, index] = si_sdr(stem.expand_as(true), true).clamp(min=MISSING)
    pairs = best_pairs(table, allowed)
    scores = table.new_full((len(true),), MISSING)
    for part, index in pairs.items():
        scores[part] = table[part, index]
    return pairs, scores


def summed_by_likeness(stems: Tensor, true: Tensor) -> Tensor:
    """Each stem added to the true stem that it shares most with, which flatters a model."""
    nearest = (stems.flatten(1) @ true.flatten(1).T).argmax(1)
    return torch.zeros_like(true).index_add_(0, nearest, stems)
