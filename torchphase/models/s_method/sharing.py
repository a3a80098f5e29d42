"""Which component each bin of each segment belongs to, and how much of it."""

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
    peak = _territories(levels, segment, bins, segments.half_band)
    cells = _around(segment, bins, segments.half_band, peak.shape[1])
    own = peak[cells] == torch.arange(len(kept), device=kept.device)[:, None]
    gain = torch.zeros_like(levels.level).index_put(
        cells, vectors.gain[kept] * own, accumulate=True
    )
    owner = pad(tracks.rank[kept], (0, 1), value=-1)[peak]

    segment, bins, rank = tracks.bridges()
    cells = _around(segment, bins, segments.terms, peak.shape[1])
    claims = torch.where(gain[cells] == 0, rank[:, None], -1).flatten()
    flat = (cells[0] * peak.shape[1] + cells[1]).flatten()
    bridge = torch.full_like(owner, -1).flatten().scatter_reduce_(0, flat, claims, "amax")
    bridge = bridge.view_as(owner)

    if skirts:
        gain = gain + (1 - gain) * levels.signal_share()
    return torch.where(bridge >= 0, bridge, owner), torch.where(bridge >= 0, 1.0, gain)


def _around(segment: Tensor, bins: Tensor, reach: int, count: int) -> tuple[Tensor, Tensor]:
    """The index of ±``reach`` bins round each point, kept within the ``count`` that there are."""
    offsets = torch.arange(-reach, reach + 1, device=bins.device)
    return segment[:, None], (bins[:, None] + offsets).clamp(0, count - 1)


def _territories(levels: Levels, segment: Tensor, bins: Tensor, half_band: int) -> Tensor:
    """The index of the peak that owns each of ``[segments, bins]``, or −1.

    Neighbours meet at the lowest bin between them. On its side of that, a peak owns its band, and
    its skirts beyond for as long as they stay above the noise.
    """
    level = levels.level.detach().flatten()
    peak = torch.full_like(levels.level, -1, dtype=torch.long)
    peak[segment, bins] = torch.arange(len(bins), device=bins.device)
    # Both ends of the spectrum count as peaks without an owner, so rumble is not taken for a skirt.
    marked = pad(peak[:, 1:-1] >= 0, (1, 1), value=True).flatten()
    marks, stretch = marked.nonzero()[:, 0], marked.cumsum(0) - 1
    cell = torch.arange(len(marked), device=bins.device)
    lowest = level[marks].scatter_reduce(0, stretch, level, "amin")
    valley = marks.scatter_reduce(0, stretch, cell * (level == lowest[stretch]), "amax")
    home = marks[stretch + (cell > valley[stretch])]
    dips = (levels.level <= levels.noise).flatten().cumsum(0)
    near = ((cell - home).abs() <= half_band) | (dips == dips[home])
    return torch.where(near, peak.flatten()[home], -1).view_as(peak)
