"""The cost that both solvers lower: a likelihood of Eq. 8, with Gaussian priors on its unknowns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchphase.dsp.phasors import phasor, power
from torchphase.losses import Gaussian, Likelihood
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.optim.chain import difference
from torchphase.priors import Hyperparameters
from torchphase.score.slots import Slots


class State(NamedTuple):
    """The unknowns. Θ reaches thousands of radians, so it alone is always float64."""

    gain: Tensor
    """g_r(n), ``[slots]``."""
    phase: Tensor
    """Θ_r(n), ``[slots]``, unwrapped."""
    partials: Tensor
    """a_p·exp(jΔφ_p) with its slow drift, ``[slots, partials, channels]``."""
    turn: Tensor
    """The `rotation` by that Θ, which is costly and often needed."""

    def activation(self) -> Tensor:
        """h_r(n, k) = g_r(n)·exp(jpΘ_r(n)) of Eq. 8, per partial."""
        return self.gain.to(self.turn)[:, None, None] * self.turn


def rotation(slots: Slots, phase: Tensor) -> Tensor:
    """exp(jpΘ) as ``[slots, partials, 1]``. Θ is wrapped before it loses precision."""
    wrapped = torch.remainder(phase, 2 * torch.pi).to(slots.number)
    angle = wrapped[:, None] * slots.number
    if slots.stretch is not None:
        angle = angle.addcmul(phase.to(angle)[:, None], slots.stretch)
    return phasor(angle)[..., None]


def flattened(spectrogram: Tensor) -> Tensor:
    """``[channels, frames, bins]`` as `Atoms` wants it."""
    return spectrogram.flatten(1).T.contiguous()


def in_a_row(spectrograms: Tensor) -> Tensor:
    """From ``[recordings, channels, frames, bins]`` to ``[channels, frames of all, bins]``."""
    return spectrograms.transpose(0, 1).flatten(1, 2)


class Objective:
    """The cost of a `State`, for one spectrogram, one set of lobes and one prior's answer.

    Spectrograms here are `flattened`. ``seen`` is 0 in padding, and in bins that are held out.
    """

    def __init__(
        self,
        slots: Slots,
        observed: Tensor,
        fundamental: Tensor,
        prior: Hyperparameters,
        likelihood: Likelihood,
        seen: Tensor | None = None,
    ) -> None:
        self.slots, self.observed, self.fundamental = slots, observed, fundamental
        self.prior, self.likelihood, self.seen = prior, likelihood, seen
        self.atoms = Atoms(slots, fundamental, observed.shape[1])
        self.variance = self.atoms.place_power(prior.variance) + flattened(prior.floor)

    def mean(self, state: State) -> Tensor:
        """V̂ of Eq. 8."""
        return self.atoms.place(state.activation() * state.partials)

    def quadratic(self, residual: Tensor | None) -> "Quadratic":
        """The likelihood's bound at this residual, or with None the Gaussian likelihood."""
        variance = self.variance
        if residual is not None and type(self.likelihood) is not Gaussian:
            variance = flattened(
                self.likelihood.reweighted(*map(self._shaped, (residual, variance)))
            )
        return Quadratic(self.atoms, 1 / variance if self.seen is None else self.seen / variance)

    def phase_error(self, phase: Tensor) -> Tensor:
        return difference(phase).to(self.prior.advance) - self.prior.advance

    def data_cost(self, mean: Tensor, weight: Tensor | None) -> Tensor:
        """Each recording's negative log-likelihood of the bins that ``weight`` counts, in nats."""
        each = self.likelihood(*map(self._shaped, (self.observed, mean, self.variance)))
        each = each if weight is None else each * self._shaped(weight)
        return each.unflatten(1, (self.slots.recordings, -1)).sum((0, 2, 3))

    def __call__(self, state: State, mean: Tensor | None = None) -> Tensor:
        """``[recordings]``: the negative log-likelihood plus the prior's penalties, in nats."""
        prior, (gain, phase, partials, _) = self.prior, state
        of_partials = prior.template_weight * power(partials - prior.template)
        of_partials = of_partials.addcmul(prior.drift_stiffness, power(difference(partials)))
        of_slots = prior.gain_stiffness * difference(gain) ** 2 + prior.gain_weight * gain**2
        of_slots = of_slots + prior.phase_stiffness * self.phase_error(phase) ** 2
        data = self.data_cost(self.mean(state) if mean is None else mean, self.seen)
        return data + self.slots.by_recording(of_partials) + self.slots.by_recording(of_slots)

    def _shaped(self, values: Tensor) -> Tensor:
        return values.T.unflatten(1, (self.slots.frames, -1))


class Quadratic:
    """The data's cost as Σ weight·|residual|², which the closed-form steps lower.

    Attributes:
        precision: Its curvature along each partial's complex amplitude.
    """

    def __init__(self, atoms: Atoms, weight: Tensor) -> None:
        weighted = atoms.under(weight) * atoms.lobe
        self.atoms, self.precision = atoms, (weighted * atoms.lobe).sum(0)
        self._weighted = weighted.to(weight.dtype.to_complex())

    def pull(self, residual: Tensor) -> Tensor:
        """Half its downhill gradient in each partial's complex amplitude."""
        return self.atoms.under(residual).mul_(self._weighted).sum(0)
