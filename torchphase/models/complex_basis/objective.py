"""The cost that both solvers lower: a complex Gaussian likelihood with Gaussian priors."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchphase.dsp.basics import phasor, power
from torchphase.dsp.tridiagonal import difference
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.models.complex_basis.slots import Slots


class State(NamedTuple):
    """The unknowns. Θ reaches thousands of radians, so it alone is always float64."""

    gain: Tensor
    """g_r(n), ``[slots]``."""
    phase: Tensor
    """Θ_r(n), ``[slots]``, unwrapped."""
    partials: Tensor
    """a_p·exp(jΔφ_p) with its slow drift, ``[slots, partials, channels]``."""


@dataclass(frozen=True)
class Prior:
    """How far the recording may stray from Eq. 8, and how fast each unknown may move.

    A stiffness is the inverse variance of the change from one slot to the next. Tensors are
    ``[slots]``, or broadcast against ``[slots, partials, channels]``.

    Attributes:
        variance: Of each partial around its mean, independent from frame to frame.
        floor: The variance of all that is no partial, ``[frames * bins, channels]``.
        template: The expected partials, from other notes and the dictionary.
        template_weight: The inverse variance of the partials around that, per slot.
        drift_stiffness: Of the partials.
        gain_stiffness: Of the gain.
        gain_weight: Pulls the gain to zero outside the written note.
        advance: The expected step of Θ.
        phase_stiffness: Of Θ, around that step.
    """

    variance: Tensor
    floor: Tensor
    template: Tensor
    template_weight: Tensor
    drift_stiffness: Tensor
    gain_stiffness: Tensor
    gain_weight: Tensor
    advance: Tensor
    phase_stiffness: Tensor


def rotation(slots: Slots, phase: Tensor) -> Tensor:
    """exp(jpΘ) as ``[slots, partials, 1]``. Θ is wrapped before it loses precision."""
    wrapped = torch.remainder(phase, 2 * torch.pi).to(slots.number)
    return phasor(wrapped[:, None] * slots.number)[..., None]


def activation(slots: Slots, gain: Tensor, phase: Tensor) -> Tensor:
    """h_r(n, k) = g_r(n)·exp(jpΘ_r(n)) of Eq. 8, per partial."""
    return gain[:, None, None] * rotation(slots, phase)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Re Σ first·conj(second)."""
    return torch.dot(torch.view_as_real(first).flatten(), torch.view_as_real(second).flatten())


class Objective:
    """The cost of a `State`, for one spectrogram, one set of lobes and one `Prior`."""

    def __init__(self, slots: Slots, observed: Tensor, fundamental: Tensor, prior: Prior) -> None:
        self.slots, self.observed, self.prior = slots, observed, prior
        self.fundamental = fundamental
        self.atoms = Atoms(slots, fundamental, observed.shape[1])
        variance = self.atoms.place_power(prior.variance) + prior.floor
        self.weight = 1 / variance
        self._complex_weight = self.weight.to(observed.dtype)
        self._normaliser = variance.log().sum() + variance.numel() * math.log(math.pi)
        self.precision = self.atoms.pick_power(self.weight)
        """The data's curvature along each partial's complex amplitude."""

    def residual(self, state: State) -> Tensor:
        """The spectrogram less V̂ of Eq. 8."""
        means = activation(self.slots, state.gain, state.phase) * state.partials
        return self.observed - self.atoms.place(means)

    def pull(self, residual: Tensor) -> Tensor:
        """Half the downhill gradient of the data's cost in each partial's complex amplitude."""
        return self.atoms.pick(residual * self._complex_weight)

    def energy(self, spectrogram: Tensor) -> Tensor:
        """Σ |spectrogram|² / variance."""
        return inner(spectrogram, spectrogram * self._complex_weight)

    def phase_error(self, phase: Tensor) -> Tensor:
        return difference(phase).to(self.prior.advance) - self.prior.advance

    def __call__(self, state: State, residual: Tensor | None = None) -> Tensor:
        """The negative log-likelihood plus the priors' penalties, in nats."""
        prior, (gain, phase, partials) = self.prior, state
        residual = self.residual(state) if residual is None else residual
        return (
            self.energy(residual)
            + self._normaliser
            + (prior.template_weight * power(partials - prior.template)).sum()
            + (prior.drift_stiffness * power(difference(partials))).sum()
            + (prior.gain_stiffness * difference(gain) ** 2 + prior.gain_weight * gain**2).sum()
            + (prior.phase_stiffness * self.phase_error(phase) ** 2).sum()
        )
