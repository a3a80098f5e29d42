"""The Gaussian prior on the amplitudes, learned from the recording.

Partials of one frequency are shared in proportion to their prior variances, so a note's clean
partials and clean moments decide what it gets of the others.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.dsp.linear import Linear
from torchphase.dsp.masks import masked
from torchphase.dsp.phasors import power
from torchphase.models.harmonic_ar.atoms import Atoms
from torchphase.models.harmonic_ar.fit import QUIETEST_NOISE, HarmonicFit
from torchphase.models.harmonic_ar.grid import Grid
from torchphase.models.harmonic_ar.noise import NoiseFilter
from torchphase.models.harmonic_ar.overlap import Overlaps
from torchphase.models.harmonic_ar.tiles import Signals, mean_squares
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


def keys_of(grid: Grid) -> Tensor:
    """A number for each slot. Those of one recording, part and semitone share it and a spectrum."""
    semitone = grid.expand(grid.pitch.round().long().to(grid.note.device))
    parts = max(len(notes.parts) for notes in grid.batch)
    return (128 * (parts * grid.recording + grid.part) + semitone).unique(return_inverse=True)[1]


def with_first_prior(
    fit: HarmonicFit,
    atoms: Atoms,
    noise: NoiseFilter,
    target: Signals,
    key: Tensor,
    c: PriorConstants,
) -> HarmonicFit:
    """A prior from what each atom hears, tilted toward low partials, in white noise.

    Partials with no neighbour start with a flat one. If they were shrunk, the noise filter would
    put its poles on what is left of them, and keep it.
    """
    heard = _heard_power(atoms, target)
    spread = Overlaps(atoms).spreading(c.spill_width)
    number = torch.arange(1, heard.shape[1] + 1, device=heard.device)
    variance = c.first_noise * mean_squares(target, fit.grid.sizes.length)
    fit = replace(fit, variance=variance.clamp(min=QUIETEST_NOISE))
    energy = atoms.energy(noise.coefficients)
    precision = _precision(fit, heard / number**c.tilt, energy, spread, key, c)
    return replace(fit, precision=precision * (_isolation(atoms, spread) < ISOLATED))


def with_new_prior(
    fit: HarmonicFit,
    atoms: Atoms,
    noise: NoiseFilter,
    target: Signals,
    expected: Tensor,
    key: Tensor,
    c: PriorConstants,
) -> HarmonicFit:
    """A prior from ``expected`` = E|θ|², held between two bounds, since it feeds on itself.

    No partial has more than its atom hears. One with no neighbour has all that it hears above
    the noise, however far the last prior shrank it.
    """
    heard = _heard_power(atoms, target)
    spread = Overlaps(atoms).spreading(c.spill_width)
    energy = atoms.energy(noise.coefficients)
    by_noise = 2 * fit.grid.at_slots(fit.variance) / (energy + WEAKEST**2)
    least = _isolation(atoms, spread).square() * (heard - by_noise).relu()
    precision = _precision(fit, expected.clamp(least, heard), energy, spread, key, c)
    return replace(fit, precision=precision)


def _heard_power(atoms: Atoms, target: Signals) -> Tensor:
    """|θ|² as ``[slots, partials]``, if each atom had the signal to itself."""
    return power(atoms.project(target)).mean(0) * (2 / atoms.grid.slot_hop).square()


def _isolation(atoms: Atoms, spread: Linear) -> Tensor:
    """``[slots, partials]``: from 0 for a partial that lies on another to 1 for one by itself."""
    return (1 - spread(torch.ones_like(atoms.turn))).relu()


def _precision(
    fit: HarmonicFit,
    expected: Tensor,
    energy: Tensor,
    spread: Linear,
    key: Tensor,
    c: PriorConstants,
) -> Tensor:
    """That of a prior whose deviation is a gain per slot times a spectrum per key."""
    fitted = fit.packing.fitted
    size = ((expected + WEAKEST**4).sqrt() + WEAKEST) * fitted

    def pooled(values: Tensor) -> Tensor:
        totals = values.new_zeros(len(fit.grid.count), values.shape[1])
        return totals.index_add_(0, key, masked(values, fit.grid.presence))[key] + WEAKEST**2

    loudness = size.sum(1, keepdim=True)
    variance = (loudness * pooled(size) / pooled(loudness * fitted)).square() + WEAKEST**2
    added_noise = spread(c.spill * variance) * energy
    return fitted * (2 + added_noise / fit.grid.at_slots(fit.variance)) / variance
