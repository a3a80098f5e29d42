"""The Gaussian prior on the amplitudes, learned from the recording.

Partials of one frequency are shared in proportion to their prior variances, so a note's clean
partials and clean moments decide what it gets of the others.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.dsp.masks import masked
from torchphase.dsp.phasors import power
from torchphase.models.harmonic_ar.atoms import Atoms
from torchphase.models.harmonic_ar.fit import QUIETEST_NOISE, HarmonicFit
from torchphase.models.harmonic_ar.overlap import Overlaps
from torchphase.optim.parameters import Scalar

WEAKEST = 1e-7
"""Amplitude that the prior always allows, against a peak of 1."""

ISOLATED = 0.8
"""The isolation of a lone note's partials under a basis of 3.6 periods, where their lobes split."""


@dataclass(frozen=True)
class PriorConstants:
    """Spill counts as noise, or the partials nearby would fit it with amplitudes that cancel."""

    first_noise: Scalar = 0.01  # the noise's share of the power, at the start
    tilt: Scalar = 1.0  # the exponent by which partials' power falls, at the start
    spill: Scalar = 0.1  # the share of a partial's power that its atoms miss
    spill_width: Scalar = 1.5  # and how many of their lobes wide it lies


def keys_of(fit: HarmonicFit) -> Tensor:
    """A number for each slot. Slots of one part and semitone have the same, and one spectrum."""
    notes = fit.grid.notes
    key = (128 * notes.part + notes.pitch.round().long()).unique(return_inverse=True)[1]
    return key.to(fit.f0.device)[fit.grid.note]


def with_first_prior(
    fit: HarmonicFit, atoms: Atoms, target: Tensor, key: Tensor, c: PriorConstants
) -> HarmonicFit:
    """A prior from what each atom hears, tilted toward low partials, in white noise.

    Partials with no neighbour start with a flat one. If they were shrunk, the noise filter would
    put its poles on what is left of them, and keep it.
    """
    heard, overlap = _heard_power(fit, atoms, target), Overlaps(atoms)
    number = torch.arange(1, heard.shape[1] + 1, device=heard.device)
    variance = (c.first_noise * target.square().mean()).clamp(min=QUIETEST_NOISE)
    fit = _with_prior(
        replace(fit, variance=variance), atoms, overlap, heard / number**c.tilt, key, c
    )
    return replace(fit, precision=fit.precision * (_isolation(atoms, overlap, c) < ISOLATED))


def with_new_prior(
    fit: HarmonicFit, atoms: Atoms, target: Tensor, expected: Tensor, key: Tensor, c: PriorConstants
) -> HarmonicFit:
    """A prior from ``expected`` = E|θ|², held between two bounds, since it feeds on itself.

    No partial has more than its atom hears. One with no neighbour has all that it hears above
    the noise, however far the last prior shrank it.
    """
    heard, overlap = _heard_power(fit, atoms, target), Overlaps(atoms)
    noise = 2 * fit.variance / (atoms.energy(fit.coefficients) + WEAKEST**2)
    least = _isolation(atoms, overlap, c).square() * (heard - noise).relu()
    return _with_prior(fit, atoms, overlap, expected.clamp(least, heard), key, c)


def _heard_power(fit: HarmonicFit, atoms: Atoms, target: Tensor) -> Tensor:
    """|θ|² as ``[slots, partials]``, if each atom had the signal to itself."""
    return power(atoms.project(target)).mean(0) * (2 / fit.grid.hop) ** 2


def _isolation(atoms: Atoms, overlap: Overlaps, c: PriorConstants) -> Tensor:
    """``[slots, partials]``: from 0 for a partial that lies on another to 1 for one by itself."""
    return (1 - overlap.spread(torch.ones_like(atoms.turn), c.spill_width)).relu()


def _with_prior(
    fit: HarmonicFit,
    atoms: Atoms,
    overlap: Overlaps,
    expected: Tensor,
    key: Tensor,
    c: PriorConstants,
) -> HarmonicFit:
    """The prior's spread as a gain per slot times a spectrum per key."""
    fitted = fit.packing.fitted
    size = ((expected + WEAKEST**4).sqrt() + WEAKEST) * fitted

    def pooled(values: Tensor) -> Tensor:
        totals = values.new_zeros(len(fit.grid.notes), values.shape[1])
        return totals.index_add_(0, key, masked(values, fit.grid.presence))[key] + WEAKEST**2

    loudness = size.sum(1, keepdim=True)
    variance = (loudness * pooled(size) / pooled(loudness * fitted)).square() + WEAKEST**2
    added_noise = overlap.spread(c.spill * variance, c.spill_width) * atoms.energy(fit.coefficients)
    return replace(fit, precision=fitted * (2 + added_noise / fit.variance) / variance)
