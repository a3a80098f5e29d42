"""The cost, and the closed-form steps that lower it: amplitudes and noise."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.autoregression import (
    autocorrelation,
    coefficients_of,
    levinson,
    prediction_error,
    prediction_error_adjoint,
)
from torchphase.dsp.phasors import power
from torchphase.losses import ARNoise, Likelihood
from torchphase.models.harmonic_ar.atoms import Atoms
from torchphase.models.harmonic_ar.fit import QUIETEST_NOISE, HarmonicFit
from torchphase.models.harmonic_ar.overlap import LocalCovariance, Overlaps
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


AR_NOISE = ARNoise()


def cost_of(
    fit: HarmonicFit, target: Tensor, mean: Tensor, likelihood: Likelihood = AR_NOISE
) -> Tensor:
    """Eq. 4.10 and the Gaussian prior on θ. Another likelihood is that of the excitation."""
    prior = ((fit.precision + fit.doubt() / fit.variance) * power(fit.amplitude)).sum() / 2
    if isinstance(likelihood, ARNoise):
        return likelihood(target, mean, fit.variance, fit.coefficients).sum() + prior
    white = prediction_error(torch.stack([target, mean]), fit.coefficients)
    return likelihood(*white, fit.variance).sum() + prior


def synthesis(fit: HarmonicFit, atoms: Atoms) -> Tensor:
    """Dθ of Eq. 4.6, in units of the level."""
    return atoms.synthesize(fit.amplitude)


def with_new_amplitudes(fit: HarmonicFit, atoms: Atoms, target: Tensor) -> HarmonicFit:
    """Generalised least squares: exactly for an excerpt, and else by some steps toward it."""
    if fit.grid.length * fit.packing.source.shape[1] <= EXACT_UP_TO:
        return replace(fit, amplitude=posterior_mean(fit, atoms, target, normal_matrix(fit, atoms)))
    return with_nearer_amplitudes(fit, atoms, target, local_covariance(fit, atoms))


def normal_matrix(fit: HarmonicFit, atoms: Atoms) -> BlockBanded:
    """DᵀAᵀAD plus σ² times the prior's precision: the inverse of S in Eq. 4.11, in float64.

    The filter lengthens each atom by its order, so that it just reaches the next basis but one.
    """
    coefficients, hop, (knots, count) = fit.coefficients, fit.grid.hop, fit.packing.source.shape
    size = 2 * hop + len(coefficients)
    step = max(8, BLOCK // (2 * count * size))
    pieces = []
    for first in range(0, knots, step):
        columns, inside = _columns(fit, atoms, slice(first, first + step + 2))
        white, own = prediction_error(columns, coefficients) * inside, min(step, knots - first)
        white = white.double()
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
    grid, tail, like = fit.grid, len(fit.reflections), atoms.turn
    turn, fitted = (fit.packing.pack(each)[knots, :, None] for each in (like, atoms.fitted))
    time = torch.arange(-grid.hop, grid.hop + tail, device=like.device)
    sample = torch.arange(grid.knots, device=like.device)[knots, None, None] * grid.hop + time
    inside = (sample >= 0) & (sample < grid.length)
    basis = pad(torch.hann_window(2 * grid.hop, dtype=like.dtype, device=like.device), (0, tail))
    angle = turn * -time
    waves = torch.stack([angle.cos(), angle.sin()], 2) * fitted[..., None]
    return waves.flatten(1, 2) * (basis * inside), inside


def posterior_mean(fit: HarmonicFit, atoms: Atoms, target: Tensor, matrix: BlockBanded) -> Tensor:
    """μ = S·DᵀAᵀAy of Eq. 4.13, ``[channels, slots, partials]``."""
    pull = torch.view_as_real(fit.packing.pack(_pull(atoms, fit.coefficients, target))).flatten(2)
    solution = matrix.solve(pull.permute(1, 2, 0).double()).permute(2, 0, 1).to(target.dtype)
    return fit.packing.unpack(torch.complex(solution[..., ::2], solution[..., 1::2]))


def posterior_variance(fit: HarmonicFit, matrix: BlockBanded) -> Tensor:
    """The diagonal of σ²S in Eq. 4.12, summed over A and B: ``[slots, partials]``."""
    diagonal = matrix.inverse_diagonal().to(fit.variance.dtype)
    return fit.variance * fit.packing.unpack(diagonal.unflatten(1, (-1, 2)).sum(2))


def local_covariance(fit: HarmonicFit, atoms: Atoms) -> LocalCovariance:
    """Roughly S, at a cost that is linear in the number of atoms."""
    energy = atoms.energy(fit.coefficients)
    total = energy * (1 + DAMPING) + _ridge(fit) + torch.finfo(energy.dtype).tiny ** 0.5
    return LocalCovariance(Overlaps(atoms), energy, total)


def with_nearer_amplitudes(
    fit: HarmonicFit, atoms: Atoms, target: Tensor, covariance: LocalCovariance
) -> HarmonicFit:
    """Conjugate gradients toward Eq. 4.13, preconditioned by ``covariance``."""
    coefficients, ridge, amplitude = fit.coefficients, _ridge(fit), fit.amplitude
    slope = _pull(atoms, coefficients, target - atoms.synthesize(amplitude)) - ridge * amplitude

    def curvature(direction: Tensor) -> Tensor:
        return _pull(atoms, coefficients, atoms.synthesize(direction)) + ridge * direction

    step = conjugate_gradients(curvature, slope, GRADIENT_STEPS, covariance)
    return replace(fit, amplitude=(amplitude + step) * fit.packing.fitted)


def with_new_noise(fit: HarmonicFit, noise: Tensor) -> HarmonicFit:
    """Step 5 of §4.3.1: Yule-Walker. The old filter stays if it has the higher likelihood."""
    correlation = autocorrelation(noise, len(fit.reflections))
    correlation[0] += QUIETEST_NOISE
    both = torch.stack([levinson(correlation)[0].to(noise.dtype), fit.reflections])
    new, old = (prediction_error(noise, alpha).square().mean() for alpha in coefficients_of(both))
    variance = torch.minimum(new, old).clamp(min=QUIETEST_NOISE)
    return replace(fit, reflections=torch.where(new < old, both[0], both[1]), variance=variance)


def _ridge(fit: HarmonicFit) -> Tensor:
    return fit.precision * fit.variance + fit.doubt()


def _pull(atoms: Atoms, coefficients: Tensor, signal: Tensor) -> Tensor:
    """DᵀAᵀA times a signal."""
    white = prediction_error(signal, coefficients)
    return atoms.project(prediction_error_adjoint(white, coefficients))
