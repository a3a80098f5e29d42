"""How the atoms of a knot overlap, taking their lobes for Gaussians.

Only atoms that are near in frequency do, so they are sorted by knot and frequency first.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.masks import masked
from torchphase.models.harmonic_ar.atoms import HANN_SPREAD, Atoms
from torchphase.optim.banded import inverse_of_definite

FAINTEST = 1e-6
"""Overlaps below this are dropped. They would turn subnormal, which is slow on a CPU."""

NEIGHBOURS = 12
"""Atoms to either side whose overlap counts."""

CLUSTER, SLACK = 24, 4
"""Atoms that are inverted together, and by how many each end may move to find a wide gap."""

APART = 100.0
"""Lobe widths that stand for no overlap at all."""


class Overlaps:
    """Of some `Atoms`. Values are ``[..., slots, partials]``."""

    def __init__(self, atoms: Atoms) -> None:
        grid, self._shape = atoms.grid, atoms.turn.shape
        scale = 2 * grid.hop * HANN_SPREAD
        span = math.pi * scale + APART
        place = atoms.turn.double() * scale + grid.knot[:, None] * span
        idle = torch.arange(place.numel(), dtype=place.dtype, device=place.device).view_as(place)
        place = place.where(atoms.fitted, grid.knots * span + APART * idle)
        self._presence = grid.presence
        self.place, self._order = place.flatten().sort(stable=True)
        self._rank = torch.empty_like(self._order).scatter_(0, self._order, idle.flatten().long())

    def sorted(self, values: Tensor) -> Tensor:
        return _selected(values.flatten(-2), self._order)

    def unsorted(self, values: Tensor) -> Tensor:
        return _selected(values, self._rank).unflatten(-1, self._shape)

    def spread(self, values: Tensor, width: Tensor | float) -> Tensor:
        """The sum over the other atoms of ``values`` times the cosine of lobes so much wider.

        Each counts by its presence.
        """
        values, count = self.sorted(masked(values, self._presence)), len(self.place)
        near = [
            pad(each, (NEIGHBOURS, NEIGHBOURS + 1)).unfold(0, 2 * NEIGHBOURS + 1, 1)[:count]
            for each in (self.place, values)
        ]
        distance = (near[0] - self.place[:, None]).to(values)
        distance[:, NEIGHBOURS] = APART
        return self.unsorted((_cosines(distance / width) * near[1]).sum(1))


class LocalCovariance:
    """S of Eq. 4.11 as if the bases did not overlap, nor atoms across the widest gaps.

    Args:
        overlaps: Of the atoms.
        energy: The diagonal of DᵀAᵀAD.
        total: The diagonal of the inverse of S.
    """

    def __init__(self, overlaps: Overlaps, energy: Tensor, total: Tensor) -> None:
        self._overlaps, place, size = overlaps, overlaps.place, CLUSTER + 2 * SLACK
        count, device = len(place), place.device
        end = torch.arange(CLUSTER, count + CLUSTER + 1, CLUSTER, device=device)
        gaps = pad(place.diff().clamp(max=APART).round(decimals=3), (1, 2 * size), value=APART)
        near = end[:, None] + torch.arange(-SLACK, SLACK + 1, device=device)
        end = (end - SLACK + gaps[near].argmax(1)).clamp(max=count)
        end[-1:] = count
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
        matrix = _cosines((place[:, :, None] - place[:, None]).to(share))
        matrix = matrix * share[:, :, None] * share[:, None]
        matrix.diagonal(dim1=1, dim2=2).fill_(1)
        self._inverse = (
            inverse_of_definite(matrix.add_(FAINTEST)) * scale[:, :, None] * scale[:, None]
        )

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


def _selected(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def _cosines(distance: Tensor) -> Tensor:
    exponent = (distance.square() / -2).clamp(min=math.log(FAINTEST) - 1)
    return (exponent.exp() - FAINTEST).relu()
