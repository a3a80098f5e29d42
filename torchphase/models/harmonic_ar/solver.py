"""From a guess at the pitch to a fit: the start that both solvers share, and the solvers."""

from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp.autoregression import LARGEST_REFLECTION
from torchphase.dsp.phasors import power
from torchphase.gradients import steering_only
from torchphase.models.harmonic_ar import prior, updates
from torchphase.models.harmonic_ar.fit import QUIETEST_NOISE, HarmonicFit
from torchphase.models.harmonic_ar.tuning import with_new_pitch
from torchphase.optim.descent import Moves
from torchphase.progress import Progress, iterate

ADAM_STEPS = 20
"""Steps of the ``autograd`` solver that count as one iteration."""

FILTER_STEP, VARIANCE_STEP, AMPLITUDE_STEP = 0.01, 0.05, 0.3
"""Of Adam: in artanh of a reflection, in ln σ², and in posterior standard deviations."""


def started(
    fit: HarmonicFit,
    target: Tensor,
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
    atoms, key = fit.atoms(), prior.keys_of(fit)
    if constants:
        fit = prior.with_first_prior(fit, atoms, target, key, constants)
    for _ in iterate(rounds, progress):
        covariance = updates.local_covariance(fit, atoms)
        fit = updates.with_nearer_amplitudes(fit, atoms, target, covariance)
        uncertainty = 2 * covariance.diagonal() * fit.packing.fitted
        noise_before = fit.variance
        fit = updates.with_new_noise(fit, target - updates.synthesis(fit, atoms))
        uncertainty = uncertainty * torch.minimum(noise_before, fit.variance)
        expected = power(fit.amplitude).mean(0) + uncertainty
        if pitch != "fixed":
            with steering_only():
                fit = with_new_pitch(fit, uncertainty, moving=pitch == "moving", stiff=inharmonic)
            atoms = fit.atoms()
        if constants:
            fit = prior.with_new_prior(fit, atoms, target, expected, key, constants)
    return fit


def alternated(
    fit: HarmonicFit, target: Tensor, iterations: int, progress: Progress | None = None
) -> tuple[HarmonicFit, Tensor]:
    """Steps 2 to 6 of §4.3.1. Returns the fit, and the cost at the start and after each pass."""
    atoms = fit.atoms()
    costs = [updates.cost_of(fit, target, updates.synthesis(fit, atoms))]
    for _ in iterate(iterations, progress):
        fit = updates.with_new_amplitudes(fit, atoms, target)
        mean = updates.synthesis(fit, atoms)
        fit = updates.with_new_noise(fit, target - mean)
        costs.append(updates.cost_of(fit, target, mean))
    return fit, torch.stack(costs)


def step_sizes(fit: HarmonicFit) -> Moves:
    variance = updates.local_covariance(fit, fit.atoms()).diagonal() * fit.variance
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
