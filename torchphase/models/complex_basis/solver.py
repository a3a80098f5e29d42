"""The iterations: the prior follows the fit, and the unknowns follow the prior."""

import torch
from torch import Tensor

from torchphase.dsp.phasors import power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.models.complex_basis.constants import SolverConstants
from torchphase.models.complex_basis.objective import Objective, State
from torchphase.models.complex_basis.problem import Problem
from torchphase.models.complex_basis.updates import fit_partials, move_activations
from torchphase.optim.chain import difference
from torchphase.progress import Progress, iterate
from torchphase.score.slots import HIGHEST_BEND, Slots

ADAPTIVE_ITERATIONS = 9
"""The prior follows the fit for this long. Then it is fixed, and the cost can only fall."""

FREQUENCY_SECONDS = 0.03
"""The slope of Θ is smoothed over this long."""


def solve(
    problem: Problem,
    constants: SolverConstants,
    iterations: int,
    progress: Progress,
) -> tuple[State, Objective, Tensor]:
    """The last state and objective, and the costs at the start and after each iteration.

    Costs are ``[iterations + 1, recordings]``, in nats per bin.
    """
    start, slots = problem.start, problem.start.slots

    def consult(state: State, misfit: Tensor, error: Tensor, noise: Tensor) -> Objective:
        return problem.objective(state, fundamental_of(slots, state).detach(), misfit, error, noise)

    state = normalised(slots, start.state)
    objective = consult(state, torch.zeros_like(start.heard), start.heard, start.heard)
    observed, mean, size = objective.observed, objective.mean(state), torch.ones_like(state.gain)
    bound = objective.quadratic(observed - mean)
    with torch.no_grad():
        costs = [objective(state, mean)]
    for index in iterate(iterations, progress):
        moved, new_mean = state, mean
        if index:
            pull = bound.pull(observed - mean)
            moved = move_activations(objective, bound, state, pull, constants, size)
            if index < ADAPTIVE_ITERATIONS:
                moved = normalised(slots, moved)
                pulled, noise = power(pull), 1 / (bound.precision.detach() + 1e-9)
                misfit = pulled * (objective.prior.variance / HANN_ENERGY).square()
                objective = consult(moved, misfit, pulled.detach() * noise.square(), noise)
            new_mean = objective.mean(moved)
        residual = observed - new_mean
        if index:
            bound = objective.quadratic(residual)
        moved = fit_partials(objective, bound, moved, residual)
        new_mean = objective.mean(moved)
        with torch.no_grad():
            cost = objective(moved, new_mean)
        if index >= ADAPTIVE_ITERATIONS:
            better = cost < costs[-1]
            kept = better[slots.recording]
            moved = State(*(_where(kept, new, old) for new, old in zip(moved, state, strict=True)))
            new_mean, cost = _where(better, new_mean, mean), cost.where(better, costs[-1])
            size = size.where(kept, size / 2)
        state, mean = moved, new_mean
        costs.append(cost)
    frames = [slots.stft.frames(length) for length in problem.bands.band_lengths]
    bins = torch.tensor(frames, device="cpu").to(costs[0]) * (slots.stft.bins * observed.shape[1])
    return state, objective, torch.stack(costs) / bins


def _where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """``chosen`` decides for as many equal runs of the first axis as it has entries."""
    runs = len(chosen), -1
    return new.reshape(runs).where(chosen[:, None], old.reshape(runs)).view(new.shape)


def normalised(slots: Slots, state: State) -> State:
    """The same sound with each note's partials at unit norm, so that the gain holds its level."""
    norm = (slots.mean(power(state.partials).sum((1, 2)), state.gain.square()) + 1e-6).sqrt()
    norm = slots.expand(norm)
    partials = state.partials * (1 / norm).to(state.partials)[:, None, None]
    return state._replace(gain=(state.gain * norm).clamp(min=1e-6), partials=partials)


def fundamental_of(slots: Slots, state: State) -> Tensor:
    """ω_1 in bins, from the slope of Θ."""
    step, energy = difference(state.phase).to(slots.link) * slots.link, state.gain.square() + 1e-9
    sides = slots.link + slots.link.roll(-1)
    slope = (step + step.roll(-1)) * (slots.stft.size / (2 * torch.pi * slots.stft.hop))
    slope = torch.where(sides > 0, slope / sides.clamp(min=1), slots.nominal)
    total, weight = (slots.smooth(each, FREQUENCY_SECONDS) for each in (slope * energy, energy))
    fundamental = (slope + total / weight) / 2
    return fundamental.clamp(slots.nominal / HIGHEST_BEND, slots.nominal * HIGHEST_BEND)
