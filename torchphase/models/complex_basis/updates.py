"""The closed-form steps, and the sizes of the gradient's steps."""

import torch
from torch import Tensor

from torchphase.dsp.linear import over_channels
from torchphase.dsp.phasors import magnitude, power
from torchphase.models.complex_basis.constants import SolverConstants
from torchphase.models.complex_basis.objective import Objective, Quadratic
from torchphase.models.complex_basis.partials import State, phase_error, rotation
from torchphase.optim.chain import ChainSolver, chain_force
from torchphase.optim.conjugate_gradients import conjugate_gradients
from torchphase.optim.descent import Moves

ADAM_RATE = 0.25
"""In standard deviations of each unknown, as its curvature implies them."""

LARGEST_TURN = 0.5
"""Radians of Θ per step. Partial p has a local minimum every 2π/p."""

LARGEST_DROP = 0.2
"""A gain keeps at least this share of itself in one step, and so stays positive."""

TINY = 1e-12


def fit_partials(
    objective: Objective, bound: Quadratic, state: State, residual: Tensor, steps: int
) -> State:
    """Preconditioned conjugate gradients on all notes' partials at once.

    The cost is quadratic in the partials. The preconditioner solves each partial's chain as if
    it were alone, and the line search keeps overlapping partials from absorbing the same
    residual twice.
    """
    prior = objective.prior
    partials = state.partials
    carrier = state.activation().expand_as(partials).contiguous()  # a broadcast would be slow
    weight = bound.precision * state.gain.square()[:, None, None] + prior.template_weight
    back = carrier.conj().resolve_conj()
    stiffness = prior.drift_stiffness.to(back)
    anchor = prior.template_weight.to(back)

    def curvature(direction: Tensor) -> Tensor:
        push = torch.addcmul(chain_force(stiffness, direction), anchor, direction)
        change = carrier * direction
        resistance = bound.pull(objective.atoms.place(change))
        if bound.doubt is not None:
            resistance = resistance + bound.doubt * change
        return push.addcmul(back, resistance)

    force = chain_force(stiffness, partials, prior.drift_step)
    force = torch.addcmul(force, anchor, partials - prior.template)
    solve = ChainSolver(weight, prior.drift_stiffness)
    target = bound.held_back(bound.pull(residual), state) * back - force
    step = conjugate_gradients(curvature, target, steps, solve, inner=objective.slots.inner)
    return state._replace(partials=partials + step)


def move_activations(
    objective: Objective,
    bound: Quadratic,
    state: State,
    pull: Tensor,
    constants: SolverConstants,
    lengths: Tensor,
) -> State:
    """A Gauss-Newton step on each note's gain and phase.

    ``lengths[3, slots]`` are factors on the steps of the gain, of Θ and of its gauge.
    """
    slots = objective.slots
    prior = objective.prior
    gain, phase, partials, _ = state
    gain_weight, phase_weight = _curvatures(objective, bound, state)
    forces = activation_forces(objective, state, bound.held_back(pull, state))
    solve = ChainSolver(
        torch.stack([gain_weight, phase_weight], 1),
        torch.stack([prior.gain_stiffness, prior.phase_stiffness], 1),
    )
    rise, turn = solve(torch.stack(forces, 1)).unbind(1)
    gain = torch.maximum(gain + lengths[0] * constants.gain_step * rise, LARGEST_DROP * gain)
    turn = lengths[1] * constants.phase_step * turn.clamp(-LARGEST_TURN, LARGEST_TURN)

    # Drift that turns all partials in lockstep belongs to Θ. Moving it there leaves V̂ as it is.
    change = over_channels(partials * partials.roll(1, 0).conj() * prior.drift_stiffness)
    stiffness = (magnitude(change) * slots.ratio.square()).sum(1) + prior.phase_stiffness + TINY
    common = slots.running_sum(
        lengths[2] * constants.gauge_step * (change.imag * slots.ratio).sum(1) / stiffness
    )
    common = common - slots.expand(slots.mean(common, gain.square().double()))
    phase = phase + turn + common
    return State(gain, phase, partials * rotation(slots, -common), rotation(slots, phase))


def activation_forces(objective: Objective, state: State, pull: Tensor) -> tuple[Tensor, Tensor]:
    """Half the cost's downhill gradient in each slot's gain, and in its phase."""
    prior = objective.prior
    gain = state.gain
    match = over_channels(pull * state.partials.conj()) * state.turn[..., 0].conj()
    restoring = chain_force(prior.gain_stiffness, gain, prior.rise) + prior.gain_weight * gain
    on_gain = match.real.sum(1) - restoring
    spring = prior.phase_stiffness * phase_error(prior, state.phase)
    return on_gain, gain * (match.imag * objective.slots.ratio).sum(1) - spring + spring.roll(-1, 0)


def step_sizes(objective: Objective, state: State, constants: SolverConstants) -> Moves:
    """For Adam. A step of a note's whole basis is not held back by the drift's stiffness."""
    prior = objective.prior
    bound = objective.quadratic(None)
    gain_weight, phase_weight = _curvatures(objective, bound, state)
    energy = bound.precision * state.gain.square()[:, None, None] + prior.template_weight
    stiffnesses = prior.drift_stiffness, prior.gain_stiffness, prior.phase_stiffness
    drift, gain, phase = map(_diagonal, stiffnesses)
    gauge = (
        ((drift * power(state.partials)).sum(2) * objective.slots.ratio.square()).sum(1) + phase + 1
    )

    def size(curvature: Tensor, like: Tensor) -> Tensor:
        return (ADAM_RATE * curvature.detach().rsqrt()).to(like)

    return {
        "gain": constants.gain_step * size(gain_weight + gain, state.gain),
        "phase": constants.phase_step * size(phase_weight + phase, state.phase),
        "gauge": constants.gauge_step * size(gauge, state.phase),
        "drift": size(energy + drift, state.partials),
        "basis": size(objective.slots.total(energy), state.partials),
    }


def _curvatures(objective: Objective, bound: Quadratic, state: State) -> tuple[Tensor, Tensor]:
    """Gauss-Newton curvatures along each slot's gain and phase, stiffness aside."""
    energy = over_channels(power(state.partials) * bound.precision)
    phase = state.gain.square() * (energy * objective.slots.ratio.square()).sum(1)
    return energy.sum(1) + objective.prior.gain_weight, phase + 0.01


def _diagonal(stiffness: Tensor) -> Tensor:
    return stiffness + stiffness.roll(-1, 0)
