"""Which component each bin of each segment belongs to, and how much of it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.models.s_method.eigenvectors import Eigenvectors
from torchphase.models.s_method.peaks import Levels
from torchphase.models.s_method.segments import Segments
from torchphase.models.s_method.tracks import Tracks


def share_out(
    vectors: Eigenvectors, tracks: Tracks, levels: Levels, segments: Segments, *, skirts: bool
) -> tuple[Tensor, Tensor]:
    """The rank of the track that owns each of ``[segments, bins]``, or −1, and the gain it takes.

    In a segment where it was found, a track takes the projection on its eigenvector. With
    ``skirts`` it also takes what that leaves of its territory, less the share of the noise. In a
    segment where it was hidden, it takes the main lobe through which it must have passed.
    """
    kept = (tracks.rank >= 0).nonzero()[:, 0]
    segment, bins = vectors.peaks.segment[kept], vectors.peaks.bin[kept]
    shape, half = levels.level.shape, segments.half_band
    home = segment * shape[1] + bins
    first, last = _territories(levels, home, half)
    steps, rank = home.new_zeros(shape.numel() + 1), tracks.rank[kept] + 1
    owner = steps.index_add_(0, first, rank).index_add_(0, last + 1, -rank).cumsum(0)[:-1].sub_(1)
    cells = home[:, None] + torch.arange(-half, half + 1, device=home.device)
    own = (cells >= first[:, None]) & (cells <= last[:, None])
    cells = cells.clamp(0, len(owner) - 1).flatten()
    gain = levels.level.new_zeros(len(owner)).scatter_add(
        0, cells, (vectors.gain[kept] * own).flatten()
    )

    segment, bins, rank = tracks.bridges()
    around = bins[:, None] + torch.arange(-segments.terms, segments.terms + 1, device=bins.device)
    cells = (segment[:, None] * shape[1] + around.clamp(0, shape[1] - 1)).flatten()
    free = gain[cells] == 0
    cells, claims = cells[free], rank[:, None].expand_as(around).flatten()[free]
    owner.scatter_reduce_(0, cells, claims, "amax", include_self=False)
    gain = gain.index_fill(0, cells, 1.0).view(shape)
    if skirts:
        gain = gain.addcmul(1 - gain, levels.signal_share())
    return owner.view(shape), gain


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
    valley = torch.zeros_like(lowest, dtype=torch.long).scatter_reduce_(
        0, stretch[cells], cells, "amax"
    )
    dips = pad((levels.level <= levels.noise).flatten().nonzero()[:, 0], (1, 0))
    dips, own = pad(dips, (0, 1), value=len(level)), stretch[home]
    after = torch.searchsorted(dips, home, right=True)
    first = torch.minimum(home - half_band, dips[after - 1]).maximum(valley[own - 1] + 1)
    return first, torch.maximum(home + half_band, dips[after] - 1).minimum(valley[own])
