"""The iterations: the prior follows the fit, and the unknowns follow the prior."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchphase.dsp.phasors import power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.models.complex_basis.constants import SolverConstants
from torchphase.models.complex_basis.objective import Objective, State
from torchphase.models.complex_basis.start import Start
from torchphase.models.complex_basis.updates import fit_partials, move_activations
from torchphase.optim.chain import difference
from torchphase.progress import Progress, iterate
from torchphase.score.slots import HIGHEST_BEND, Slots

ADAPTIVE_ITERATIONS = 6
"""The prior follows the fit for this long. Then it is fixed, and the cost can only fall."""

FREQUENCY_SECONDS = 0.03
"""The slope of Θ is smoothed over this long."""


def solve(
    slots: Slots,
    start: Start,
    consult: Callable[[State, Tensor, Tensor, Tensor], Objective],
    descend: Callable[[State, Objective], State] | None,
    constants: SolverConstants,
    iterations: int,
    progress: Progress,
) -> tuple[State, Objective, Tensor]:
    """The last state and objective, and the cost at the start and after each iteration.

    ``consult`` gives the objective that suits a state, and the misfit, error and noise of an
    `Estimate`. ``descend`` takes the place of the closed-form steps.
    """
    state = normalised(slots, start.state)
    objective = consult(state, torch.zeros_like(start.heard), start.heard, start.heard)
    observed, mean, size = objective.observed, objective.mean(state), state.gain.new_ones(())
    bound = objective.quadratic(observed - mean)
    with torch.no_grad():
        costs = [objective(state, mean)]
    for index in iterate(iterations, progress):
        moved, new_mean = state, mean
        if index:
            pull = bound.pull(observed - mean)
            if not descend:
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
        moved = (
            descend(moved, objective)
            if descend
            else fit_partials(objective, bound, moved, residual)
        )
        new_mean = objective.mean(moved)
        with torch.no_grad():
            cost = objective(moved, new_mean)
        if index >= ADAPTIVE_ITERATIONS and not descend:
            better = cost < costs[-1]
            moved = State(*(new.where(better, old) for new, old in zip(moved, state, strict=True)))
            new_mean, cost = new_mean.where(better, mean), cost.where(better, costs[-1])
            size = size.where(better, size / 2)
        state, mean = moved, new_mean
        costs.append(cost)
    return state, objective, torch.stack(costs)


def normalised(slots: Slots, state: State) -> State:
    """The same sound with each note's partials at unit norm, so that the gain holds its level."""
    norm = (slots.mean(power(state.partials).sum((1, 2)), state.gain.square()) + 1e-6).sqrt()
    norm = slots.expand(norm)
    return State(
        (state.gain * norm).clamp(min=1e-6), state.phase, state.partials / norm[:, None, None]
    )


def fundamental_of(slots: Slots, state: State) -> Tensor:
    """ω_1 in bins, from the slope of Θ."""
    step, energy = difference(state.phase).to(slots.link) * slots.link, state.gain.square() + 1e-9
    sides = slots.link + slots.link.roll(-1)
    slope = (step + step.roll(-1)) * (slots.stft.size / (2 * torch.pi * slots.stft.hop))
    slope = torch.where(sides > 0, slope / sides.clamp(min=1), slots.nominal)
    smoothed = slots.smooth(slope * energy, FREQUENCY_SECONDS) / slots.smooth(
        energy, FREQUENCY_SECONDS
    )
    return ((slope + smoothed) / 2).clamp(
        slots.nominal / HIGHEST_BEND, slots.nominal * HIGHEST_BEND
    )
