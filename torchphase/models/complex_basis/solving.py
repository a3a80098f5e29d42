"""The loop round either solver's steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchphase.dsp.basics import power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.models.base import Progress, iterate
from torchphase.models.complex_basis.constants import Constants
from torchphase.models.complex_basis.objective import Objective, State
from torchphase.models.complex_basis.priors import normalised
from torchphase.models.complex_basis.slots import Slots
from torchphase.models.complex_basis.updates import adam_steps, fit_partials, move_activations

ADAPTIVE_ITERATIONS = 6
"""The prior follows the fit for this long. Then it is fixed, and the cost can only fall."""


def solve(
    slots: Slots,
    state: State,
    estimate: Callable[[State, Tensor], Objective],
    solver: str,
    constants: Constants,
    iterations: int,
    progress: Progress | None,
) -> tuple[State, Objective, Tensor]:
    """The last state and objective, and the cost at the start and after each iteration.

    ``estimate`` gives the objective that suits a state and each partial's misfit.
    """
    state = normalised(slots, state)
    objective = estimate(state, torch.zeros_like(state.partials.real))
    residual = objective.residual(state)
    costs, size = [objective(state, residual)], state.gain.new_ones(())
    for index in iterate(iterations, progress):
        moved = state
        if index:
            pull = objective.pull(residual)
            if solver == "closed_form":
                moved = move_activations(objective, state, pull, constants, size)
            if index < ADAPTIVE_ITERATIONS:
                moved = normalised(slots, moved)
                objective = estimate(moved, power(pull * (objective.prior.variance / HANN_ENERGY)))
        moved, left = (fit_partials if solver == "closed_form" else adam_steps)(objective, moved)
        cost = objective(moved, left)
        if index >= ADAPTIVE_ITERATIONS:
            better = cost < costs[-1]
            moved = State(*(new.where(better, old) for new, old in zip(moved, state, strict=True)))
            left, cost = left.where(better, residual), cost.where(better, costs[-1])
            size = size.where(better, size / 2)
        state, residual = moved, left
        costs.append(cost)
    return state, objective, torch.stack(costs)
