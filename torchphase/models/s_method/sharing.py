"""Which component each bin of each segment belongs to, and how much of it."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.phasors import least_divisor, power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.models.s_method.eigenvectors import Eigenvectors
from torchphase.models.s_method.peaks import Levels
from torchphase.models.s_method.segments import Segments
from torchphase.models.s_method.timeline import Timeline, places_by_falling
from torchphase.models.s_method.tracks import Tracks


@dataclass(frozen=True)
class Cells:
    """The cells of ``[segments, bins]`` that have an owner, in that order.

    Attributes:
        segment: The row of the timeline.
        bin: The column.
        owner: The index among its recording's components.
        values: ``[channels, cells]``: what the owner takes of X(k).
    """

    segment: Tensor
    bin: Tensor
    owner: Tensor
    values: Tensor


@dataclass(frozen=True)
class PassShares:
    """`Shares` for all recordings of a pass. Owners and spans count within each recording.

    Attributes:
        cells: The spectra where they have an owner.
        spans: ``[components, 2]``, recording after recording.
        scale: ``[recordings]``.
        counts: Components of each recording.
        timeline: The rows.
    """

    cells: Cells
    spans: Tensor
    scale: Tensor
    counts: list[int]
    timeline: Timeline

    @property
    def component(self) -> Tensor:
        """Each cell's owner, counted through all recordings."""
        earlier = self.timeline.at_rows([0, *accumulate(self.counts[:-1])])
        return earlier[self.cells.segment] + self.cells.owner

    @property
    def recording(self) -> Tensor:
        """``[components]``, its index."""
        number = torch.arange(len(self.spans), device=self.spans.device)
        return torch.bucketize(number, number.new_tensor(self.counts).cumsum(0), right=True)

    def sorted_by(self, energy: Tensor) -> tuple["PassShares", Tensor]:
        """With each recording's components by falling ``energy``, and their former indices."""
        recording = self.recording
        place = places_by_falling(energy, recording)
        order = (recording * len(place) + place).argsort()
        cells = replace(self.cells, owner=place[self.component])
        return replace(self, cells=cells, spans=self.spans[order]), order

    def contours(self) -> list[tuple[Tensor, Tensor]]:
        """`Shares.contours` of each recording."""
        cells = self.cells
        timeline = self.timeline
        density = power(cells.values).mean(0)
        blank = density.new_zeros(max(self.counts), sum(timeline.rows))
        total, moment = (
            blank.index_put((cells.owner, cells.segment), values, accumulate=True)
            for values in (density, density * cells.bin)
        )
        hertz = timeline.segments.hertz(moment / (total + least_divisor(total)))
        squared = total / HANN_ENERGY
        return [
            (squared[:count, start : start + rows], hertz[:count, start : start + rows])
            for count, start, rows in zip(
                self.counts, timeline.starts, timeline.counts, strict=True
            )
        ]


def share_out(
    spectra: Tensor,
    vectors: Eigenvectors,
    tracks: Tracks,
    levels: Levels,
    segments: Segments,
    most: Tensor,
    *,
    skirts: bool,
) -> Cells:
    """Give the cells of ``spectra`` to the tracks whose rank is below ``most[segments]``.

    In a segment where it was found, a track takes the projection on its eigenvector. With
    ``skirts`` it also takes what that leaves of its territory, less the share of the noise. In a
    segment where it was hidden, it takes the main lobe through which it must have passed.
    """
    shape = levels.level.shape
    half = segments.half_band
    kept = (tracks.rank >= 0).nonzero()[:, 0]
    home = (vectors.peaks.segment * shape[1] + vectors.peaks.bin)[kept]
    first, last = _territories(levels, home, half)
    number = tracks.rank[kept].int() + 1
    steps = number.new_zeros(shape.numel() + 1)
    owner = steps.index_add_(0, first, number).index_add_(0, last + 1, -number)[:-1]
    owner.cumsum_(0).sub_(1)

    band = home[:, None] + torch.arange(-half, half + 1, device=home.device)
    projection = vectors.gain[kept] * ((band >= first[:, None]) & (band <= last[:, None]))
    gain = levels.level.new_zeros(len(owner))
    gain.scatter_add_(0, band.clamp(0, len(owner) - 1).flatten(), projection.flatten())

    segment, bins, rank = tracks.bridges()
    lobe = bins[:, None] + torch.arange(-segments.terms, segments.terms + 1, device=bins.device)
    lobe = segment[:, None] * shape[1] + lobe.clamp(0, shape[1] - 1)
    bridge, tap = (gain[lobe] == 0).nonzero().unbind(1)
    free = lobe[bridge, tap]
    owner.scatter_reduce_(0, free, rank[bridge].int(), "amax", include_self=False)
    gain.index_fill_(0, free, 1.0)

    owner = owner.view(shape)
    segment, bins = ((owner >= 0) & (owner < most[:, None].int())).nonzero().unbind(1)
    gain = gain.view(shape)[segment, bins]
    if skirts:
        gain = gain.addcmul(1 - gain, levels.signal_share(segment, bins))
    return Cells(segment, bins, owner[segment, bins].long(), spectra[:, segment, bins] * gain)


def _territories(levels: Levels, home: Tensor, half_band: int) -> tuple[Tensor, Tensor]:
    """The first and last cell that each peak owns. Cells count through ``[segments, bins]``.

    Neighbours meet at the lowest bin between them. On its side of that, a peak owns its band, and
    its skirts beyond for as long as they stay above the noise.
    """
    level = levels.level.detach().flatten()
    marked = torch.zeros_like(levels.level, dtype=torch.long)
    # Both ends of the spectrum count as peaks without an owner, so rumble is not taken for a skirt.
    marked[:, :: marked.shape[1] - 1] = 1
    stretch = marked.flatten().index_fill_(0, home, 1).cumsum_(0)
    lowest = level.new_full((len(home) + 2 * len(marked) + 1,), math.inf)
    lowest.scatter_reduce_(0, stretch, level, "amin")
    cells = (level == lowest.index_select(0, stretch)).nonzero()[:, 0]
    valley = torch.full_like(lowest, -1, dtype=torch.long).scatter_reduce_(
        0, stretch[cells], cells, "amax"
    )
    quiet = (levels.level <= levels.noise).flatten()
    dips = pad(quiet, (0, 1), value=True).index_fill_(0, home.new_zeros(1), True).nonzero()[:, 0]
    own = stretch[home]
    after = torch.searchsorted(dips, home, right=True)
    first = torch.minimum(home - half_band, dips[after - 1]).maximum(valley[own - 1] + 1)
    return first, torch.maximum(home + half_band, dips[after] - 1).minimum(valley[own])
