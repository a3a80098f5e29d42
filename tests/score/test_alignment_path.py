import itertools
import math

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

from torchphase.score import Notes
from torchphase.score.alignment import onset_errors, path
from torchphase.score.alignment.features import Features

PERIOD = 0.5


def literal_gain(score, heard, edges, first, last):
    """What the rows from ``first`` up to ``last`` earn between the given edges."""
    paired = (score @ heard.T - path.UNRELATED).tolist()
    hold, skip = path.HOLD * path.ROUGH_STIFFNESS, path.SKIP * path.ROUGH_STIFFNESS
    gain = 0.0
    for row, (start, end) in zip(range(first, last), itertools.pairwise(edges), strict=True):
        held = [max(value - hold, -path.PAUSE) for value in paired[row][start:end]]
        stepped = paired[row][start] + sum(held[1:]) if held else -math.inf
        gain += max(stepped, sum(held) - skip)
    for left_out in (first, len(score) - last):
        gain -= path.OMISSION * len(heard) * left_out / len(score)
        gain -= (left_out > 0) * path.OMISSION_SECONDS / PERIOD
    return gain


@pytest.mark.parametrize("seed", range(6))
def test_no_path_earns_more_than_the_one_found(seed):
    torch.manual_seed(seed)
    score, heard = (normalize(torch.randn(frames, 3), dim=1) for frames in (4, 6))
    best = max(
        literal_gain(score, heard, edges, first, last)
        for first, last in itertools.combinations(range(5), 2)
        for edges in itertools.combinations_with_replacement(range(7), last - first + 1)
    )
    assert path.best_path(Features(score), Features(heard), PERIOD).gain == pytest.approx(
        best, 1e-4
    )
    batch = Features(torch.stack([-score, score]))
    assert path.best_gains(batch, Features(heard), PERIOD)[1] == pytest.approx(best, 1e-4)


@pytest.mark.parametrize("banded", [False, True])
def test_known_lengths_are_recovered_between_silences(banded):
    score, lengths = normalize(torch.randn(150, 64), dim=1), torch.randint(1, 4, (150,))
    heard = torch.nn.functional.pad(score.repeat_interleave(lengths, 0), (0, 0, 20, 20))
    edges = 20 + np.concatenate([[0], lengths.cumsum(0).numpy()])
    band = np.stack([edges[:-1] - 5, edges[1:] + 5]) if banded else None
    found = path.best_path(Features(score), Features(heard), PERIOD, band)
    assert found.edges.tolist() == edges.tolist()


def test_onset_errors_pair_notes_in_order_within_part_and_pitch():
    true = Notes.from_rows([(0, 1, 60, "a"), (1, 2, 60, "a"), (2, 3, 60, "b"), (3, 4, 62, "a")])
    found = Notes.from_rows([(0.9, 1, 60.2, "a"), (1.8, 2, 60, "a"), (2.1, 3, 60, "b")])
    assert onset_errors(found, true).tolist() == pytest.approx([0.9, 0.8, 0.1, math.inf])
