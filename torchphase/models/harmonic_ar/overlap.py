"""How the atoms of a knot overlap, taking their lobes for Gaussians.

Only atoms that are near in frequency do, so they are sorted by recording, knot and frequency first.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.linear import Linear
from torchphase.dsp.masks import masked
from torchphase.models.harmonic_ar.atoms import HANN_SPREAD, Atoms
from torchphase.models.harmonic_ar.grid import Grid
from torchphase.optim.banded import inverse_of_definite

FAINTEST = 1e-6
"""Overlaps below this are dropped. They would turn subnormal, which is slow on a CPU."""

NEIGHBOURS = 12
"""Atoms to either side whose overlap counts."""

CLUSTER, SLACK = 24, 4
"""Atoms that are inverted together, and by how many each end may move to find a wide gap."""

CPU_CLUSTERS = 2048
"""Clusters that a CPU inverts at once, for speed: their matrices then stay in its cache."""

APART = 100.0
"""Lobe widths that stand for no overlap at all."""


class Overlaps:
    """Of some `Atoms`. Values are ``[..., slots, partials]``.

    Attributes:
        place: Where each atom lies, in lobe widths and in rising order. Knots lie far apart, and
            so do the atoms that are not fitted, which follow the others of their recording.
    """

    def __init__(self, atoms: Atoms) -> None:
        grid = atoms.grid
        self.grid = grid
        self.shape = atoms.turn.shape
        span = 2 * math.pi * grid.hop * HANN_SPREAD + APART
        number = torch.arange(atoms.turn.numel(), device=atoms.turn.device)
        atoms_before = grid.at_slots(grid.sizes.slots.cumsum(0) - grid.sizes.slots) * self.shape[1]
        origin = span * grid.row[:, None].double() + APART * atoms_before.double()
        place = origin + atoms.turn.double() * grid.slot_hop * (2 * HANN_SPREAD)
        past_last_knot = span * grid.at_slots(grid.sizes.knots.cumsum(0)).double()
        idle = past_last_knot + APART * number.view_as(place).double()
        self.place, self._order = place.where(atoms.fitted, idle).flatten().sort(stable=True)
        self._rank = torch.empty_like(number).scatter_(0, self._order, number)

    def sorted(self, values: Tensor) -> Tensor:
        return _selected(values.flatten(-2), self._order)

    def unsorted(self, values: Tensor) -> Tensor:
        return _selected(values, self._rank).unflatten(-1, self.shape)

    def spreading(self, width: Tensor | float) -> Linear:
        """The sum over the other atoms of their values times the cosine of lobes so much wider.

        Each counts by its presence.
        """
        distance = (_neighbours(self.place) - self.place).to(self.grid.live)
        distance[NEIGHBOURS] = APART
        cosines = _cosines(distance / width)

        def spread(values: Tensor) -> Tensor:
            near = _neighbours(self.sorted(masked(values, self.grid.presence)))
            return self.unsorted((cosines * near).sum(0))

        return spread


class LocalCovariance:
    """S of Eq. 4.11 as if the bases did not overlap, nor atoms across the widest gaps.

    Args:
        overlaps: Of the atoms.
        energy: The diagonal of DᵀAᵀAD.
        total: The diagonal of the inverse of S.
    """

    def __init__(self, overlaps: Overlaps, energy: Tensor, total: Tensor) -> None:
        self._overlaps = overlaps
        place = overlaps.place
        count = len(place)
        device = place.device
        size = CLUSTER + 2 * SLACK
        end = _cluster_ends(place, overlaps.grid, overlaps.shape[1])
        start = pad(end[:-1], (1, 0))
        member = start[:, None] + torch.arange(size, device=device)
        self._member = member.where(member < end[:, None], count)
        atom = torch.arange(count, device=device)
        cluster = torch.searchsorted(end, atom, right=True)
        self._seat = cluster * size + atom - start[cluster]

        share, scale = self._clustered(
            overlaps.sorted(torch.stack([energy.sqrt(), torch.ones_like(total)]) * total.rsqrt())
        )
        place = self._clustered(place)
        step = CPU_CLUSTERS if place.is_cpu else len(place)
        tiles = (values.split(step) for values in (place, share, scale))
        self._inverse = torch.cat(list(map(_inverse, *tiles)))

    def diagonal(self) -> Tensor:
        return self._unclustered(self._inverse.diagonal(dim1=1, dim2=2))

    def __call__(self, values: Tensor) -> Tensor:
        """S times complex ``[signals, slots, partials]``."""
        rows = self._clustered(self._overlaps.sorted(torch.cat([values.real, values.imag])))
        product = (rows.transpose(0, 1) @ self._inverse).transpose(0, 1)
        return torch.complex(*self._unclustered(product).chunk(2))

    def _clustered(self, values: Tensor) -> Tensor:
        members = _selected(pad(values, (0, 1)), self._member.flatten())
        return members.unflatten(-1, self._member.shape)

    def _unclustered(self, values: Tensor) -> Tensor:
        return self._overlaps.unsorted(_selected(values.flatten(-2), self._seat))


def _inverse(place: Tensor, share: Tensor, scale: Tensor) -> Tensor:
    """Of each cluster's matrix, which is inverted with a diagonal of ones and then scaled."""
    cosines = _cosines((place[:, :, None] - place[:, None]).to(share))
    matrix = cosines * (share[:, :, None] * share[:, None])
    matrix.diagonal(dim1=1, dim2=2).fill_(1)
    return inverse_of_definite(matrix.add_(FAINTEST)) * (scale[:, :, None] * scale[:, None])


def _cluster_ends(place: Tensor, grid: Grid, partials: int) -> Tensor:
    """The widest gap near every so many atoms, which are counted from their recording's first."""
    atoms = grid.sizes.slots * partials
    clusters = (atoms + SLACK + CLUSTER - 1) // CLUSTER
    total = sum(math.ceil((slots * partials + SLACK) / CLUSTER) for slots in grid.slot_counts)
    number = torch.arange(total, device=place.device)
    recording = torch.bucketize(number, clusters.cumsum(0), right=True)
    last = atoms.cumsum(0)
    origin = last - atoms - CLUSTER * (clusters.cumsum(0) - clusters)
    nominal = origin[recording] + CLUSTER * (number + 1)
    near = nominal[:, None] + torch.arange(-SLACK, SLACK + 1, device=place.device)
    near = near.minimum(last[recording, None])
    gaps = pad(place.diff().clamp(max=APART).round(decimals=3), (1, 1), value=APART)
    return near.gather(1, gaps[near].argmax(1, keepdim=True))[:, 0]


def _neighbours(values: Tensor) -> Tensor:
    """``[2 * NEIGHBOURS + 1, atoms]``: those around each of the sorted ``values[atoms]``."""
    return pad(values, (NEIGHBOURS, NEIGHBOURS)).unfold(0, len(values), 1)


def _selected(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def _cosines(distance: Tensor) -> Tensor:
    exponent = distance.square().div_(-2).clamp_(min=math.log(FAINTEST) - 1)
    return (exponent.exp_() - FAINTEST).relu_()
