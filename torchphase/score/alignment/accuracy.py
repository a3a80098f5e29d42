"""How far aligned notes lie from annotated ones."""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from torchphase.score.notes import Notes


def onset_errors(estimated: Notes, reference: Notes) -> Tensor:
    """The absolute onset error in seconds for each note of ``reference``, as float64.

    The k-th note of a part at some semitone is compared with the k-th note that the part of the
    same name has there, however far away it is. Where one side has more such notes, as when an
    annotation joins repeated notes, the surplus that fits worst is left over. A reference note
    that is left over has an infinite error.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and needed only here

    errors = np.full(len(reference), math.inf)
    found = _by_key(estimated)
    for key, wanted in _by_key(reference).items():
        distance = reference.onset.numpy()[wanted, None] - estimated.onset.numpy()[found[key]]
        # On a line, the pairing with the least squared distance never crosses: it keeps the order.
        rows, columns = linear_sum_assignment(distance**2)
        errors[np.array(wanted)[rows]] = np.abs(distance[rows, columns])
    return torch.from_numpy(errors)


def _by_key(notes: Notes) -> dict[tuple[str, int], list[int]]:
    indices = defaultdict(list)
    for index, (_, _, pitch, part) in enumerate(notes):
        indices[part, round(pitch)].append(index)
    return indices
