"""From a guess at the pitch to a fit: the start that both solvers share, and the solvers."""

from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp.autoregression import LARGEST_REFLECTION
from torchphase.dsp.phasors import power
from torchphase.gradients import steering_only
from torchphase.models.harmonic_ar import prior, updates
from torchphase.models.harmonic_ar.fit import QUIETEST_NOISE, HarmonicFit
from torchphase.models.harmonic_ar.noise import NoiseFilter
from torchphase.models.harmonic_ar.tiles import Signals
from torchphase.models.harmonic_ar.tuning import with_new_pitch
from torchphase.optim.descent import Moves
from torchphase.progress import Progress, iterate

ADAM_STEPS = 20
"""Steps of the ``autograd`` solver that count as one iteration."""

FILTER_STEP, VARIANCE_STEP, AMPLITUDE_STEP = 0.01, 0.05, 0.3
"""Of Adam: in artanh of a reflection, in ln σ², and in posterior standard deviations."""


def started(
    fit: HarmonicFit,
    target: Signals,
    rounds: int,
    *,
    pitch: str,
    inharmonic: bool,
    constants: prior.PriorConstants | None,
    progress: Progress,
) -> HarmonicFit:
    """Settle what the solvers leave as it is: the pitch, the inharmonicity and the prior.

    Without ``constants`` the prior stays flat.
    """
    atoms = fit.atoms()
    noise = NoiseFilter(fit.coefficients, fit.grid)
    key = prior.keys_of(fit.grid)
    if constants:
        fit = prior.with_first_prior(fit, atoms, noise, target, key, constants)
    for _round in iterate(rounds, progress):
        covariance = updates.local_covariance(fit, atoms, noise)
        fit = updates.with_nearer_amplitudes(fit, atoms, noise, target, covariance)
        variance_before = fit.variance
        fit, noise, _ = updates.with_new_noise(fit, atoms, noise, target)
        variance = fit.grid.at_slots(torch.minimum(variance_before, fit.variance))
        uncertainty = 2 * variance * covariance.diagonal() * fit.packing.fitted
        expected = power(fit.amplitude).mean(0) + uncertainty
        if pitch != "fixed":
            with steering_only():
                fit = with_new_pitch(fit, uncertainty, moving=pitch == "moving", stiff=inharmonic)
            atoms = fit.atoms()
        if constants:
            fit = prior.with_new_prior(fit, atoms, noise, target, expected, key, constants)
    return fit


def alternated(
    fit: HarmonicFit, target: Signals, iterations: int, progress: Progress | None = None
) -> tuple[HarmonicFit, Tensor]:
    """Steps 2 to 6 of §4.3.1. The fit comes with its costs, ``[iterations + 1, recordings]``."""
    atoms = fit.atoms()
    noise = NoiseFilter(fit.coefficients, fit.grid)
    costs = [updates.costs_of(fit, noise.excitation(updates.leftover(fit, atoms, target)))]
    for _ in iterate(iterations, progress):
        fit = updates.with_new_amplitudes(fit, atoms, noise, target)
        fit, noise, excitation = updates.with_new_noise(fit, atoms, noise, target)
        costs.append(updates.costs_of(fit, excitation))
    return fit, torch.stack(costs)


def step_sizes(fit: HarmonicFit) -> Moves:
    noise = NoiseFilter(fit.coefficients, fit.grid)
    variance = updates.local_covariance(fit, fit.atoms(), noise).diagonal() * fit.variance
    deviation = (variance.detach() * fit.packing.fitted).sqrt().to(fit.amplitude)
    return {
        "amplitude": AMPLITUDE_STEP * deviation.repeat(len(fit.amplitude), 1, 1),
        "reflections": torch.full_like(fit.reflections, FILTER_STEP),
        "variance": torch.full_like(fit.variance, VARIANCE_STEP),
    }


def moved(fit: HarmonicFit, moves: Moves) -> HarmonicFit:
    """The filter moves through bounded reflections, so it stays stable."""
    reflections = (fit.reflections.atanh() + moves["reflections"]).tanh()
    return replace(
        fit,
        amplitude=fit.amplitude + moves["amplitude"],
        reflections=reflections.clamp(-LARGEST_REFLECTION, LARGEST_REFLECTION),
        variance=(fit.variance * moves["variance"].exp()).clamp(min=QUIETEST_NOISE),
    )
