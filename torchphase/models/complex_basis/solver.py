"""The iterations: the prior follows the fit, and the unknowns follow the prior."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchphase.dsp.phasors import power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.gradients import steering
from torchphase.models.complex_basis.components import Scene, Unknowns
from torchphase.models.complex_basis.constants import SolverConstants
from torchphase.models.complex_basis.objective import Objective, Quadratic
from torchphase.models.complex_basis.partials import State, rotation
from torchphase.models.complex_basis.problem import Errors, Problem
from torchphase.models.complex_basis.retracking import retracked
from torchphase.models.complex_basis.updates import fit_partials, move_activations
from torchphase.optim.chain import difference
from torchphase.progress import Progress, iterate
from torchphase.score.slots import HIGHEST_BEND, Slots

FREQUENCY_SECONDS = 0.03
"""The slope of Θ is smoothed over this long."""

BEFORE_PARTIALS, AFTER_PARTIALS = 0, 1
"""The rows of a prior's ``step_lengths``."""


class Solution(NamedTuple):
    """The last state and objective of Eq. 8, and the unknowns of all components by name.

    ``costs`` are ``[iterations + 1, recordings]``, in nats per bin.
    """

    state: State
    objective: Objective
    unknowns: dict[str, Unknowns]
    costs: Tensor


def solve(
    problem: Problem, constants: SolverConstants, iterations: int, progress: Progress
) -> Solution:
    """Block coordinate descent: the other components, then Eq. 8's activations, then its partials.

    In the plan's adaptive iterations the prior follows the fit. After those the cost is fixed, and
    a recording whose cost does not fall keeps its state and halves its step size.
    """
    start = problem.start
    slots = start.slots
    plan = problem.prior.solver_plan

    def consult(state: State, errors: Errors, index: int = 0, memory: Any = None) -> Objective:
        fundamental = steering(fundamental_of(slots, state))
        return problem.objective(state, fundamental, errors, index, memory)

    def move(state: State, pull: Tensor, when: int) -> State:
        """A step of the activations, under the iteration's objective, bound and step size."""
        lengths = objective.prior.step_lengths
        lengths = size.expand(3, -1) if lengths is None else size * lengths[when]
        return move_activations(objective, bound, state, pull, constants, lengths)

    state = normalised(
        slots, State(start.gain, start.phase, start.partials, rotation(slots, start.phase))
    )
    objective = consult(state, (torch.zeros_like(start.heard), start.heard, start.heard))
    others = _Others(problem, objective, state)
    mean = objective.mean(state)
    size = torch.ones_like(state.gain)
    bound = objective.quadratic(others.left - mean)
    costs = [others.cost(objective, state, mean)]
    for index in iterate(iterations, progress):
        if others.present:
            others.step(objective, state)
            costs[-1] = costs[-1].minimum(others.cost(objective, state, mean))
        moved = state
        residual = others.left - mean
        if index:
            pull = bound.pull(residual)
            if index in plan.retracks_in and index + 1 < iterations:
                moved = retracked(objective, problem.lanes, state, residual)
            else:
                moved = move(state, pull, BEFORE_PARTIALS)
            if index < plan.adaptive_iterations:
                moved = normalised(slots, moved)
                errors = _errors(objective, bound, pull)
                objective = consult(moved, errors, index, objective.prior.memory)
            residual = others.left - objective.mean(moved)
            bound = objective.quadratic(residual)
        steps = plan.conjugate_steps[: index + 1][-1]
        moved = fit_partials(objective, bound, moved, residual, steps)
        if objective.prior.step_lengths is not None:
            moved = move(moved, bound.pull(others.left - objective.mean(moved)), AFTER_PARTIALS)
        new_mean = objective.mean(moved)
        cost = others.cost(objective, moved, new_mean)
        if index >= plan.adaptive_iterations:
            better = cost < costs[-1]
            kept = better[slots.recording]
            moved = State(*(_where(kept, new, old) for new, old in zip(moved, state, strict=True)))
            new_mean = _where(better.repeat(len(mean)), new_mean, mean)
            cost = cost.where(better, costs[-1])
            size = size.where(kept, size / 2)
        state = moved
        mean = new_mean
        costs.append(cost)
    per_bin = _per_bin(torch.stack(costs), problem, channels=len(mean))
    return Solution(state, objective, others.with_partials(objective, state), per_bin)


def _per_bin(costs: Tensor, problem: Problem, channels: int) -> Tensor:
    stft = problem.start.slots.stft
    frames = [stft.frames(length) for length in problem.bands.band_lengths]
    return costs / (torch.tensor(frames, device="cpu").to(costs) * (stft.bins * channels))


class _Others:
    """The components after Eq. 8. ``left`` is the recording less their sound."""

    def __init__(self, problem: Problem, objective: Objective, state: State) -> None:
        self.mixture = problem.mixture
        self.left = objective.observed
        self.present = bool(self.mixture.others)
        self.unknowns: dict[str, Unknowns] = {}
        if self.present:
            partials = self.with_partials(objective, state)[self.mixture.first]
            self._take(objective, self.mixture.started(_scene(objective), partials))

    def with_partials(self, objective: Objective, state: State) -> dict[str, Unknowns]:
        frequency = objective.fundamental * objective.slots.stft.bin_width
        return {self.mixture.first: state.unknowns(frequency), **self.unknowns}

    def step(self, objective: Objective, state: State) -> None:
        def misfit(mean: Tensor) -> Tensor:
            return objective.data_cost(mean, objective.seen)[0]

        unknowns = self.with_partials(objective, state)
        unknowns = self.mixture.stepped(_scene(objective), unknowns, objective.variance, misfit)
        self._take(objective, unknowns)

    @torch.no_grad()
    def cost(self, objective: Objective, state: State, mean: Tensor) -> Tensor:
        """Of all components, where ``mean`` is the sound of Eq. 8."""
        if not self.present:
            return objective(state, mean)
        own = self.mixture.cost(_scene(objective), self.unknowns)
        return objective(state, mean + objective.observed - self.left) + own

    def _take(self, objective: Objective, unknowns: dict[str, Unknowns]) -> None:
        sounds = self.mixture.sounds(_scene(objective), unknowns)[1:]
        self.left = objective.observed - torch.stack(sounds).sum((0, 1))
        self.unknowns = {name: unknowns[name] for name in self.mixture.others}


def _scene(objective: Objective) -> Scene:
    return Scene(objective.slots, objective.observed, objective.prior)


def _errors(objective: Objective, bound: Quadratic, pull: Tensor) -> Errors:
    pulled = power(pull)
    noise = 1 / (steering(bound.certain) + 1e-9)
    misfit = pulled * (objective.prior.variance / HANN_ENERGY).square()
    return misfit, steering(pulled) * noise.square(), noise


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
    step = difference(state.phase).to(slots.link) * slots.link
    energy = state.gain.square() + 1e-9
    sides = slots.link + slots.link.roll(-1)
    slope = (step + step.roll(-1)) * (slots.stft.size / (2 * torch.pi * slots.stft.hop))
    slope = torch.where(sides > 0, slope / sides.clamp(min=1), slots.centre)
    total, weight = (slots.smooth(each, FREQUENCY_SECONDS) for each in (slope * energy, energy))
    fundamental = (slope + total / weight) / 2
    return fundamental.clamp(slots.centre / HIGHEST_BEND, slots.centre * HIGHEST_BEND)
