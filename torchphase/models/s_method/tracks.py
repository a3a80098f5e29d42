"""The segments' components linked into tracks, without a loop over segments."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import pad, softshrink

from torchphase.dsp.peaks import nearest
from torchphase.models.s_method.timeline import Timeline, places_by_falling

LEAST_EVIDENCE = 1.5
"""What a piece of track needs before it may be joined to another across a gap."""

EVIDENCE_PER_NAT = 0.5
"""What a track needs, times the log of the number of cells in which noise could have begun one.
Noise alone then seldom gives a component, however long it lasts."""

FAINT = 1.0
"""Mean evidence under which a track hovers at the floor, so that missing it proves little."""

FAINT_GAPS = 4
"""How many times longer the gap between two faint pieces may be."""

SLOPE_MEMORY = 7
"""Points over which a track's slope is measured: more than a cycle of vibrato by default."""

JITTER = 1.0
"""Bins by which noise moves a steady track. Only movement beyond this counts as a slope."""

FAR = 1e15
"""A place beyond all segments, for points that are already joined."""


@dataclass(frozen=True)
class Points:
    """Components of single segments, in order of segment, then of frequency.

    Attributes:
        recording: Its index.
        segment: Its row of the timeline.
        centre: In bins.
        width: Of the lobe, in bins.
        evidence: The log of its level over the floor ξ.
    """

    recording: Tensor
    segment: Tensor
    centre: Tensor
    width: Tensor
    evidence: Tensor

    def __getitem__(self, chosen: Tensor) -> "Points":
        return Points(*(getattr(self, field.name)[chosen] for field in fields(self)))


@dataclass(frozen=True)
class Tracks:
    """Linked points.

    Attributes:
        points: All of them.
        previous: The point before each in its track, or the point itself at a start.
        rank: The place of each point's track in its recording by falling energy, or −1 if it
            could be noise.
    """

    points: Points
    previous: Tensor
    rank: Tensor

    @classmethod
    def linking(cls, points: Points, energy: Tensor, gap: int, timeline: Timeline) -> "Tracks":
        """Link neighbouring segments first, then bridge ever longer gaps.

        Args:
            points: What is to be linked.
            energy: Of each point.
            gap: Segments for which a track may be missing.
            timeline: The segments.
        """
        count = max(timeline.counts)
        bins = timeline.segments.bins
        own = torch.arange(len(energy), device=energy.device)
        previous = _joined(points, own, own >= 0, range(1, 2), bins)
        credible = _total(points.evidence, _first(previous, count)) > LEAST_EVIDENCE
        previous = _joined(points, previous, credible, range(1, min(gap + 2, count)), bins)
        faint = credible & (_total(points.evidence - FAINT, _first(previous, count)) < 0)
        steps = range(gap + 2, min(FAINT_GAPS * gap + 2, count))
        previous = _joined(points, previous, faint, steps, bins)

        first = _first(previous, count)
        cells = timeline.at_rows(timeline.counts)[points.segment] * bins
        real = _total(points.evidence, first) > EVIDENCE_PER_NAT * cells.to(energy).log()
        totals = _total(energy, first) * (real & (first == own))
        rank = places_by_falling(totals, points.recording)[first]
        return cls(points, previous, torch.where(real, rank, -1))

    def spans(self, most: Tensor, timeline: Timeline) -> tuple[Tensor, list[int]]:
        """The first and last segment of the strongest, up to ``most[recordings]``.

        Returns:
            ``[tracks, 2]``, recording after recording, and how many each has.
        """
        recording = self.points.recording
        count = torch.zeros_like(most).scatter_reduce_(0, recording, self.rank + 1, "amax")
        count = count.minimum(most)
        counts = count.tolist()
        chosen = (self.rank >= 0) & (self.rank < most[recording])
        track = ((count.cumsum(0) - count)[recording] + self.rank).where(chosen, sum(counts))
        step = timeline.step[self.points.segment]
        blank = step.new_zeros(sum(counts) + 1)
        ends = [
            blank.scatter_reduce(0, track, step, way, include_self=False)
            for way in ("amin", "amax")
        ]
        return torch.stack(ends, 1)[:-1], counts

    def bridges(self) -> tuple[Tensor, Tensor, Tensor]:
        """Segment, bin and rank for each segment that a track skips, on a line across the gap."""
        segment = self.points.segment
        centre = self.points.centre
        distance = segment - segment[self.previous]
        skipped = (distance - 1).clamp(min=0) * (self.rank >= 0)
        after = torch.repeat_interleave(skipped)
        back = skipped.cumsum(0)[after] - torch.arange(len(after), device=after.device)
        share = back.to(centre.dtype) / distance[after]
        between = torch.lerp(centre[after], centre[self.previous[after]], share)
        return segment[after] - back, between.round().long(), self.rank[after]


def _joined(points: Points, previous: Tensor, allowed: Tensor, steps: range, bins: int) -> Tensor:
    """Join ends to starts so many segments later, if both are nearest and their lobes meet."""
    own = torch.arange(len(previous), device=previous.device)
    followers = torch.zeros_like(own).index_add_(0, previous, (previous != own).long())
    ends = own[allowed & (followers == 0)]
    starts = own[allowed & (previous == own)]
    if not len(ends):
        return previous
    # On one axis with the segments far apart, a sorted search pairs them all at once. What has
    # been joined moves out of reach.
    stride = 4 * bins
    before = points[ends]
    after = points[starts]
    place = after.segment * stride + after.centre.double()
    slope = _slope(points, previous, ends)
    previous = pad(previous, (0, 1))
    free = torch.ones_like(ends, dtype=torch.bool)
    for step in steps:
        actual, rank = place.where(previous[starts] == starts, FAR).sort(stable=True)
        heading = (before.centre + step * slope).clamp(0, bins)
        wanted = ((before.segment + step) * stride + heading.double()).where(free, -FAR)
        expected, order = wanted.sort(stable=True)
        ahead = nearest(actual, wanted)
        found = actual[ahead]
        start = rank[ahead]
        mutual = ends[order[nearest(expected, found)]] == ends
        meeting = (found - wanted).abs() <= (before.width + after.width[start]) / 2
        joined = mutual & meeting & (after.recording[start] == before.recording)
        previous.scatter_(0, starts[start].where(joined, len(own)), ends)
        free = free & ~joined
    return previous[:-1]


def _slope(points: Points, previous: Tensor, ends: Tensor) -> Tensor:
    """Bins per segment at which tracks were moving when they ended."""
    earlier = ends
    for _ in range(SLOPE_MEMORY):
        earlier = previous.index_select(0, earlier)
    moved = softshrink(points.centre[ends] - points.centre[earlier], JITTER)
    return moved / (points.segment[ends] - points.segment[earlier]).clamp(min=1)


def _first(previous: Tensor, longest: int) -> Tensor:
    """The point at which each point's track starts. Every pass doubles the distance looked back."""
    for _ in range(longest.bit_length()):
        previous = previous.index_select(0, previous)
    return previous


def _total(values: Tensor, first: Tensor) -> Tensor:
    """For each point, the sum over its track."""
    return torch.zeros_like(values).index_add(0, first, values)[first]
