"""Eq. 8 of Kirchhoff, Badeau and Dixon (2014) as a component: partials that turn in lockstep."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchphase.dsp.phasors import phasor, power
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.models.complex_basis.components import Component, Scene, Unknowns
from torchphase.optim.chain import difference
from torchphase.priors import Hyperparameters
from torchphase.score.slots import Slots


class State(NamedTuple):
    """The unknowns as the solver holds them. Θ reaches thousands of radians, so it is float64."""

    gain: Tensor
    """g_r(n), ``[slots]``."""
    phase: Tensor
    """Θ_r(n), ``[slots]``, unwrapped."""
    partials: Tensor
    """a_p·exp(jΔφ_p) with its slow drift, ``[slots, partials, channels]``."""
    turn: Tensor
    """The `rotation` by that Θ, which is costly and often needed."""

    @classmethod
    def of(cls, slots: Slots, unknowns: Unknowns) -> "State":
        phase = unknowns["phase"]
        return cls(unknowns["gain"], phase, unknowns["partials"], rotation(slots, phase))

    def unknowns(self, frequency: Tensor) -> Unknowns:
        return {
            "gain": self.gain,
            "phase": self.phase,
            "partials": self.partials,
            "frequency": frequency,
        }

    def activation(self) -> Tensor:
        """h_r(n, k) = g_r(n)·exp(jpΘ_r(n)) of Eq. 8, per partial."""
        return self.gain.to(self.turn)[:, None, None] * self.turn

    def amplitudes(self) -> Tensor:
        """Eq. 8 before its lobes: each partial's complex amplitude, which `Atoms` place."""
        return self.activation() * self.partials


class Partials(Component):
    """Partial p of a note has the phase p·Θ(n) + Δφ_p. It is the first component of every model.

    Its unknowns are ``gain``, ``phase``, ``partials`` and ``frequency``. The model's initialiser
    starts them, and its closed-form steps fit them.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.models import Partials
        >>> list(ComplexBasis().components), Partials(parts=["violin"]).parts
        (['partials'], ['violin'])
    """

    def forward(self, scene: Scene, unknowns: Unknowns, before: Tensor | None = None) -> Tensor:
        slots = scene.slots
        state = State.of(scene.slots, unknowns)
        fundamental = unknowns["frequency"] / slots.stft.bin_width
        atoms = Atoms.of_notes(slots, fundamental, state.partials.shape[-1])
        return atoms.apart(slots).place(state.amplitudes()).movedim(1, 0)

    def cost(self, scene: Scene, unknowns: Unknowns) -> Tensor:
        values = (unknowns[name] for name in ("gain", "phase", "partials"))
        return penalties(scene.slots, scene.prior, *values)[0]


def rotation(slots: Slots, phase: Tensor) -> Tensor:
    """exp(jpΘ) as ``[slots, partials, 1]``. Θ is wrapped before it loses precision."""
    wrapped = torch.remainder(phase, 2 * torch.pi).to(slots.number)
    angle = wrapped[:, None] * slots.number
    if slots.stretch is not None:
        angle = angle.addcmul(phase.to(angle)[:, None], slots.stretch)
    return phasor(angle)[..., None]


def phase_error(prior: Hyperparameters, phase: Tensor) -> Tensor:
    """By how much each step of Θ exceeds the expected one."""
    return difference(phase).to(prior.advance) - prior.advance


def penalties(
    slots: Slots, prior: Hyperparameters, gain: Tensor, phase: Tensor, partials: Tensor
) -> Tensor:
    """``[recordings]``: the negative log of the Gaussian priors on the unknowns, in nats."""
    of_partials = prior.template_weight * power(partials - prior.template)
    drift = difference(partials, prior.drift_step)
    of_partials = of_partials.addcmul(prior.drift_stiffness, power(drift))
    of_slots = (
        prior.gain_stiffness * difference(gain, prior.rise) ** 2 + prior.gain_weight * gain**2
    )
    of_slots = of_slots + prior.phase_stiffness * phase_error(prior, phase) ** 2
    return slots.by_recording(of_partials) + slots.by_recording(of_slots)
