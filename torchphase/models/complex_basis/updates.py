"""The two solvers' steps. Each takes a `State` and lowers one `Objective`."""

import torch
from torch import Tensor

from torchphase.dsp.basics import magnitude, power
from torchphase.dsp.tridiagonal import ChainSolver, chain_force
from torchphase.models.complex_basis.constants import Constants
from torchphase.models.complex_basis.objective import Objective, State, activation, inner, rotation
from torchphase.models.descent import descend

CONJUGATE_STEPS = 2
ADAM_STEPS = 25
ADAM_RATE = 0.25
"""In standard deviations of each unknown, as its curvature implies them."""

LARGEST_TURN = 0.5
"""Radians of Θ per step. Partial p has a local minimum every 2π/p."""

LARGEST_DROP = 0.2
"""A gain keeps at least this share of itself in one step, and so stays positive."""

TINY = 1e-12


def fit_partials(objective: Objective, state: State) -> tuple[State, Tensor]:
    """Preconditioned conjugate gradients on all notes' partials at once; also the residual.

    The cost is quadratic in the partials. The preconditioner solves each partial's chain as if
    it were alone, and the line search keeps overlapping partials from absorbing the same
    residual twice.
    """
    prior, partials = objective.prior, state.partials
    carrier = activation(objective.slots, state.gain, state.phase)
    residual = objective.observed - objective.atoms.place(carrier * partials)
    weight = objective.precision * state.gain.square()[:, None, None] + prior.template_weight
    solve = ChainSolver(weight, prior.drift_stiffness)
    force = prior.template_weight * (partials - prior.template)
    force = force + chain_force(prior.drift_stiffness, partials)
    direction, last_slope = None, partials.real.new_ones(())
    for _ in range(CONJUGATE_STEPS):
        downhill = objective.pull(residual) * carrier.conj() - force
        step = solve(downhill)
        slope = inner(downhill, step)
        direction = step if direction is None else step + slope / (last_slope + TINY) * direction
        image = objective.atoms.place(carrier * direction)
        push = prior.template_weight * direction + chain_force(prior.drift_stiffness, direction)
        curvature = objective.energy(image) + inner(direction, push)
        length, last_slope = slope / (curvature + TINY), slope
        partials, force = partials.addcmul(length, direction), force.addcmul(length, push)
        residual = residual.addcmul(-length, image)
    return state._replace(partials=partials), residual


def move_activations(
    objective: Objective, state: State, pull: Tensor, constants: Constants, size: Tensor | float
) -> State:
    """A Gauss-Newton step on each note's gain and phase, ``size`` times the usual length."""
    slots, prior, (gain, phase, partials) = objective.slots, objective.prior, state
    match = (pull * (partials * rotation(slots, phase)).conj()).sum(-1)
    gain_weight, phase_weight = _curvatures(objective, state)
    forces = (
        match.real.sum(1) - chain_force(prior.gain_stiffness, gain) - prior.gain_weight * gain,
        gain * (match.imag @ slots.number) - _phase_force(objective, phase),
    )
    solve = ChainSolver(
        torch.stack([gain_weight, phase_weight], 1),
        torch.stack([prior.gain_stiffness, prior.phase_stiffness], 1),
    )
    rise, turn = solve(torch.stack(forces, 1)).unbind(1)
    gain = torch.maximum(gain + size * constants.gain_step * rise, LARGEST_DROP * gain)
    turn = size * constants.phase_step * turn.clamp(-LARGEST_TURN, LARGEST_TURN)

    # Drift that turns all partials in lockstep belongs to Θ. Moving it there leaves V̂ as it is.
    change = (partials * partials.roll(1, 0).conj() * prior.drift_stiffness).sum(-1)
    stiffness = magnitude(change) @ slots.number.square() + prior.phase_stiffness + TINY
    common = slots.running_sum(
        size * constants.gauge_step * (change.imag @ slots.number) / stiffness
    )
    common = common - slots.expand(slots.mean(common, gain.square().double()))
    return State(gain, phase + turn + common, partials * rotation(slots, -common))


def adam_steps(objective: Objective, state: State) -> tuple[State, Tensor]:
    """The ``autograd`` solver: all unknowns at once, by the gradient; also the residual."""
    prior = objective.prior
    gain_weight, phase_weight = _curvatures(objective, state)
    energy = objective.precision * state.gain.square()[:, None, None] + prior.template_weight
    curvature = {
        "gain": gain_weight + _diagonal(prior.gain_stiffness),
        "phase": (phase_weight + _diagonal(prior.phase_stiffness)).double(),
        "partials": energy + _diagonal(prior.drift_stiffness),
        "basis": objective.slots.total(energy),
    }
    step = {name: ADAM_RATE * value.rsqrt() for name, value in curvature.items()}

    def assemble(point: dict[str, Tensor]) -> State:
        # A step of a whole note's partials at once is not held back by their stiffness.
        partials = point["partials"] + objective.slots.expand(point["basis"])
        return State(point["gain"].abs(), point["phase"], partials)

    start = {**state._asdict(), "basis": objective.slots.total(torch.zeros_like(state.partials))}
    best = assemble(descend(lambda point: objective(assemble(point)), start, step, ADAM_STEPS)[0])
    return best, objective.residual(best)


def _curvatures(objective: Objective, state: State) -> tuple[Tensor, Tensor]:
    """Gauss-Newton curvatures along each slot's gain and phase, stiffness aside."""
    energy = (power(state.partials) * objective.precision).sum(-1)
    phase = state.gain.square() * (energy @ objective.slots.number.square())
    return energy.sum(1) + objective.prior.gain_weight, phase + 0.01


def _phase_force(objective: Objective, phase: Tensor) -> Tensor:
    pull = objective.prior.phase_stiffness * objective.phase_error(phase)
    return pull - pull.roll(-1, 0)


def _diagonal(stiffness: Tensor) -> Tensor:
    return stiffness + stiffness.roll(-1, 0)
