"""The one axis on which the segments of all recordings of a pass lie."""

from itertools import accumulate

import torch
from torch import Tensor

from torchphase.models.s_method.segments import Segments

SPARE = 3
"""Empty segments after each recording: more than a segment or a mean over segments reaches."""


class Timeline:
    """Each recording takes an even number of rows: its segments, and then some spare ones.

    Attributes:
        segments: The transform.
        lengths: Samples of each recording.
        counts: Segments of each.
        rows: The same with the spare ones.
        starts: The first row of each.
        recording: ``[rows]``, its index.
        step: ``[rows]``, the number of the segment within that recording.
        live: ``[rows]``, False for the spare ones.
        inside: ``[rows]``, whether the segment's centre lies within the recording.
    """

    def __init__(self, segments: Segments, lengths: list[int], device: torch.device) -> None:
        self.segments = segments
        self.lengths = lengths
        self.counts = [segments.count(length) for length in lengths]
        self.rows = [count + SPARE + (count + SPARE) % 2 for count in self.counts]
        self.starts = [0, *accumulate(self.rows[:-1])]
        row = torch.arange(sum(self.rows), device=device)
        start = row.new_tensor(self.starts)
        self.recording = torch.bucketize(row, start, right=True) - 1
        self.step = row - start[self.recording]
        centre = segments.sample(self.step)
        self.live = self.step < self.at_rows(self.counts)
        self.inside = (centre >= 0) & (centre <= self.at_rows(lengths))

    def at_rows(self, numbers: list[int]) -> Tensor:
        """``[rows]``, from a number for each recording."""
        return self.recording.new_tensor(numbers)[self.recording]

    def greatest(self, values: Tensor) -> Tensor:
        """For each of the non-negative ``values[rows]``, the greatest of its recording."""
        most = values.new_zeros(len(self.rows)).scatter_reduce_(0, self.recording, values, "amax")
        return most[self.recording]


def places_by_falling(values: Tensor, recording: Tensor) -> Tensor:
    """Each value's place among those of its recording, whose indices come in rising order."""
    order = values.argsort(descending=True, stable=True)
    order = order[recording[order].argsort(stable=True)]
    return order.argsort() - torch.searchsorted(recording, recording)
