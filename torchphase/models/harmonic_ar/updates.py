"""The cost, and the closed-form steps that lower it: amplitudes and noise."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.autoregression import coefficients_of, prediction_error
from torchphase.dsp.phasors import power
from torchphase.losses import ARNoise, Likelihood
from torchphase.models.harmonic_ar.atoms import Atoms
from torchphase.models.harmonic_ar.bases import hann_basis
from torchphase.models.harmonic_ar.fit import QUIETEST_NOISE, HarmonicFit
from torchphase.models.harmonic_ar.noise import NoiseFilter, yule_walker
from torchphase.models.harmonic_ar.overlap import LocalCovariance, Overlaps
from torchphase.models.harmonic_ar.tiles import Signals
from torchphase.optim.banded import BlockBanded
from torchphase.optim.conjugate_gradients import conjugate_gradients

EXACT_UP_TO = 150_000
"""Samples times atoms up to which the exact banded solve is as quick as conjugate gradients."""

GRADIENT_STEPS = 4
"""Conjugate-gradient steps per update. For one voice, each divides the error by about five."""

BLOCK = 2**22
"""Entries of D that exist at once."""

LEAST_RIDGE = 1e-7
"""Share of its diagonal added to the exact matrix, whose reduction squares its condition."""

DAMPING = 1e-3
"""Added to the preconditioner's diagonal, as a share of it: unisons make it singular."""


def cost_of(fit: HarmonicFit, target: Tensor, mean: Tensor, likelihood: Likelihood) -> Tensor:
    """Eq. 4.10 and the prior for one recording. Another likelihood is that of the excitation."""
    prior = _prior_costs(fit)[0]
    if isinstance(likelihood, ARNoise):
        return likelihood(target, mean, fit.variance, fit.coefficients).sum() + prior
    white = prediction_error(torch.stack([target, mean]), fit.coefficients)
    return likelihood(*white, fit.variance).sum() + prior


def costs_of(fit: HarmonicFit, excitation: Tensor) -> Tensor:
    """Eq. 4.10 and the prior for each recording, from the mean square of its ε = A(y − Dθ)."""
    samples = fit.grid.sizes.length * len(fit.amplitude)
    misfit = excitation / fit.variance + (2 * math.pi * fit.variance).log()
    return samples * misfit / 2 + _prior_costs(fit)


def _prior_costs(fit: HarmonicFit) -> Tensor:
    precision = fit.precision + fit.doubt() / fit.grid.at_slots(fit.variance)
    return fit.grid.by_recording((precision * power(fit.amplitude)).sum((0, 2))) / 2


def leftover(fit: HarmonicFit, atoms: Atoms, target: Signals) -> Signals:
    """v = y − Dθ of Eq. 4.6."""
    return map(torch.sub, target, atoms.synthesize(fit.amplitude))


def excerpts(fit: HarmonicFit) -> list[bool]:
    """Which recordings are short enough for the exact solver, which takes one at a time."""
    sizes = zip(fit.grid.lengths, fit.packing.atoms, strict=True)
    return [length * atoms <= EXACT_UP_TO for length, atoms in sizes]


def with_new_amplitudes(
    fit: HarmonicFit, atoms: Atoms, noise: NoiseFilter, target: Signals
) -> HarmonicFit:
    """Generalised least squares: exactly for an excerpt, and else by some steps toward it."""
    if excerpts(fit) == [True]:
        matrix = normal_matrix(fit, atoms, noise)
        return replace(fit, amplitude=posterior_mean(fit, atoms, noise, target, matrix))
    return with_nearer_amplitudes(fit, atoms, noise, target, local_covariance(fit, atoms, noise))


def normal_matrix(fit: HarmonicFit, atoms: Atoms, noise: NoiseFilter) -> BlockBanded:
    """DᵀAᵀAD plus σ² times the prior's precision: the inverse of S in Eq. 4.11, in float64.

    The filter lengthens each atom by its order, so that it just reaches the next basis but one.
    """
    (coefficients,) = noise.coefficients
    hop = fit.grid.hop
    knots, count = fit.packing.source.shape
    size = 2 * hop + len(coefficients)
    step = max(8, BLOCK // (2 * count * size))
    pieces = []
    for first in range(0, knots, step):
        columns, inside = _columns(fit, atoms, slice(first, first + step + 2))
        white = (prediction_error(columns, coefficients) * inside).double()
        own = min(step, knots - first)
        products = [
            white[: max(0, len(white) - k), :, k * hop :] @ white[k:, :, : size - k * hop].mT
            for k in range(3)
        ]
        pieces.append([pad(band, (0, 0, 0, 0, 0, 2))[:own] for band in products])
    bands = [torch.cat(band) for band in zip(*pieces, strict=True)]

    # Rounding must not leave the matrix indefinite where atoms coincide or are cut off.
    diagonal = bands[0].diagonal(dim1=1, dim2=2).unflatten(1, (count, 2))
    energy = diagonal.sum(2, keepdim=True)
    rounding = max(LEAST_RIDGE, 100 * torch.finfo(coefficients.dtype).eps) * energy
    diagonal += torch.where(energy > 0, rounding, 1) + fit.packing.pack(_ridge(fit))[..., None]
    return BlockBanded(bands)


def _columns(fit: HarmonicFit, atoms: Atoms, knots: slice) -> tuple[Tensor, Tensor]:
    """The stretch of D under some bases, followed by as many zeros as the filter is long.

    Returns:
        ``[knots, 2 * atoms, samples]`` in the order of the amplitudes' real and imaginary parts,
        and ``[knots, 1, samples]``: True on samples of the signal.
    """
    grid = fit.grid
    tail = fit.reflections.shape[-1]
    like = atoms.turn
    turn, fitted = (fit.packing.pack(each)[knots, :, None] for each in (like, atoms.fitted))
    time = torch.arange(-grid.hop, grid.hop + tail, device=like.device)
    sample = torch.arange(grid.knots, device=like.device)[knots, None, None] * grid.hop + time
    inside = (sample >= 0) & (sample < grid.length)
    basis = hann_basis(time.to(like) / grid.hop)
    angle = turn * -time
    waves = torch.stack([angle.cos(), angle.sin()], 2) * fitted[..., None]
    return waves.flatten(1, 2) * (basis * inside), inside


def posterior_mean(
    fit: HarmonicFit, atoms: Atoms, noise: NoiseFilter, target: Signals, matrix: BlockBanded
) -> Tensor:
    """μ = S·DᵀAᵀAy of Eq. 4.13, ``[channels, slots, partials]``."""
    pull = torch.view_as_real(fit.packing.pack(_pull(atoms, noise, target))).flatten(2)
    solution = matrix.solve(pull.permute(1, 2, 0).double()).permute(2, 0, 1).to(pull.dtype)
    return fit.packing.unpack(torch.complex(solution[..., ::2], solution[..., 1::2]))


def posterior_variance(fit: HarmonicFit, matrix: BlockBanded) -> Tensor:
    """The diagonal of σ²S in Eq. 4.12, summed over A and B: ``[slots, partials]``."""
    diagonal = matrix.inverse_diagonal().to(fit.variance.dtype)
    return fit.variance * fit.packing.unpack(diagonal.unflatten(1, (-1, 2)).sum(2))


def local_covariance(fit: HarmonicFit, atoms: Atoms, noise: NoiseFilter) -> LocalCovariance:
    """Roughly S, at a cost that is linear in the number of atoms."""
    energy = atoms.energy(noise.coefficients)
    total = energy * (1 + DAMPING) + _ridge(fit) + torch.finfo(energy.dtype).tiny ** 0.5
    return LocalCovariance(Overlaps(atoms), energy, total)


def with_nearer_amplitudes(
    fit: HarmonicFit, atoms: Atoms, noise: NoiseFilter, target: Signals, covariance: LocalCovariance
) -> HarmonicFit:
    """Conjugate gradients toward Eq. 4.13, preconditioned by ``covariance``."""
    ridge = _ridge(fit)
    slope = _pull(atoms, noise, leftover(fit, atoms, target)) - ridge * fit.amplitude

    def curvature(direction: Tensor) -> Tensor:
        return _pull(atoms, noise, atoms.synthesize(direction)) + ridge * direction

    def inner(first: Tensor, second: Tensor) -> Tensor:
        """Real, because D is linear in A and B, but not in the complex A − jB."""
        products = (first.conj() * second).real.sum((0, 2))
        return fit.grid.at_slots(fit.grid.by_recording(products))

    step = conjugate_gradients(curvature, slope, GRADIENT_STEPS, covariance, inner=inner)
    return replace(fit, amplitude=(fit.amplitude + step) * fit.packing.fitted)


def with_new_noise(
    fit: HarmonicFit, atoms: Atoms, noise: NoiseFilter, target: Signals
) -> tuple[HarmonicFit, NoiseFilter, Tensor]:
    """Step 5 of §4.3.1: Yule-Walker. The old filter stays if it has the higher likelihood.

    Returns:
        The fit, its filter, and the mean square of each recording's excitation.
    """
    left = list(leftover(fit, atoms, target))
    reflections = yule_walker(left, fit.reflections.shape[-1], fit.grid)
    other = NoiseFilter(coefficients_of(reflections), fit.grid)
    new = other.excitation(left)
    old = noise.excitation(left)
    better = (new < old)[:, None]
    excitation = torch.minimum(new, old)
    fit = replace(
        fit,
        reflections=reflections.where(better, fit.reflections),
        variance=excitation.clamp(min=QUIETEST_NOISE),
    )
    coefficients = other.coefficients.where(better, noise.coefficients)
    return fit, NoiseFilter(coefficients, fit.grid), excitation


def _ridge(fit: HarmonicFit) -> Tensor:
    return fit.precision * fit.grid.at_slots(fit.variance) + fit.doubt()


def _pull(atoms: Atoms, noise: NoiseFilter, signals: Signals) -> Tensor:
    """DᵀAᵀA times the signals."""
    return atoms.project(noise.adjoint(noise(signals)))
