"""From a guess at the pitch to a fit: the start that both solvers share, and the solvers."""

from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp.autoregression import LARGEST_REFLECTION
from torchphase.dsp.basics import power
from torchphase.models.base import Progress, iterate
from torchphase.models.descent import descend
from torchphase.models.harmonic_ar import prior, updates
from torchphase.models.harmonic_ar.fit import QUIETEST_NOISE, HarmonicFit
from torchphase.models.harmonic_ar.tuning import with_new_pitch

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
    learn_prior: bool,
    progress: Progress,
) -> HarmonicFit:
    """Settle what the solvers leave as it is: the pitch, the inharmonicity and the prior."""
    atoms, key = fit.atoms(), prior.keys_of(fit)
    if learn_prior:
        fit = prior.with_first_prior(fit, atoms, target, key)
    for _ in iterate(rounds, progress):
        covariance = updates.local_covariance(fit, atoms)
        fit = updates.with_nearer_amplitudes(fit, atoms, target, covariance)
        uncertainty = fit.packing.unpack(2 * covariance.diagonal(dim1=1, dim2=2))
        del covariance
        noise_before = fit.variance
        fit = updates.with_new_noise(fit, target - updates.synthesis(fit, atoms))
        uncertainty = uncertainty * torch.minimum(noise_before, fit.variance)
        expected = power(fit.amplitude).mean(0) + uncertainty
        if pitch != "fixed":
            fit = with_new_pitch(fit, uncertainty, moving=pitch == "moving", stiff=inharmonic)
            atoms = fit.atoms()
        if learn_prior:
            fit = prior.with_new_prior(fit, atoms, target, expected, key)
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


def descended(
    fit: HarmonicFit, target: Tensor, iterations: int, progress: Progress | None = None
) -> tuple[HarmonicFit, Tensor]:
    """The same by Adam. The filter moves through bounded reflections, so it stays stable."""
    atoms = fit.atoms()
    variance = updates.local_covariance(fit, atoms).diagonal(dim1=1, dim2=2) * fit.variance

    def fit_at(point: dict[str, Tensor]) -> HarmonicFit:
        return replace(
            fit,
            amplitude=point["amplitude"],
            reflections=point["filter"].tanh().clamp(-LARGEST_REFLECTION, LARGEST_REFLECTION),
            variance=point["variance"].exp().clamp(min=QUIETEST_NOISE),
        )

    def cost(point: dict[str, Tensor]) -> Tensor:
        moved = fit_at(point)
        return updates.cost_of(moved, target, updates.synthesis(moved, atoms))

    start = {
        "amplitude": fit.amplitude,
        "filter": fit.reflections.atanh(),
        "variance": fit.variance.log(),
    }
    step: dict[str, Tensor | float] = {
        "amplitude": AMPLITUDE_STEP * fit.packing.unpack(variance).sqrt(),
        "filter": FILTER_STEP,
        "variance": VARIANCE_STEP,
    }
    best, costs = descend(cost, start, step, ADAM_STEPS * iterations, progress)
    return fit_at(best), costs
