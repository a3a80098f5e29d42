"""The likelihood of a synthesis, and its quadratic bound, which the closed-form steps lower."""

from torch import Tensor

from torchphase.dsp.masks import masked
from torchphase.dsp.phasors import power
from torchphase.losses import Gaussian, Likelihood
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.models.complex_basis.partials import State, penalties
from torchphase.priors import Hyperparameters
from torchphase.score.slots import Slots

LEAST_PRESENCE = 1e-9


def in_a_row(spectrograms: Tensor) -> Tensor:
    """From ``[recordings, channels, frames, bins]`` to ``[channels, frames of all, bins]``."""
    return spectrograms.transpose(0, 1).flatten(1, 2)


def by_recording(parts: Tensor, recordings: int) -> Tensor:
    """From ``[parts, channels, frames of all, bins]`` to ``[parts, recordings, channels, ...]``."""
    return parts.unflatten(2, (recordings, -1)).transpose(1, 2)


class Objective:
    """Costs for one spectrogram, one set of lobes and one prior's answer.

    Spectrograms are `in_a_row`. ``seen`` is 0 in padding, and in bins that are held out.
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
        self.slots = slots
        self.observed = observed
        self.fundamental = fundamental
        self.prior = prior
        self.likelihood = likelihood
        self.seen = seen
        self.atoms = Atoms.of_notes(slots, fundamental, len(observed))
        self.variance = self.atoms.squared.place(prior.variance) + prior.floor

    def mean(self, state: State) -> Tensor:
        """V̂ of Eq. 8. For speed the parts are summed as they are placed."""
        return self.atoms.place(state.amplitudes())

    def quadratic(self, residual: Tensor | None) -> "Quadratic":
        """The likelihood's bound at this residual, or with None the Gaussian likelihood."""
        variance = self.variance
        if residual is not None and type(self.likelihood) is not Gaussian:
            variance = self.likelihood.reweighted(residual, variance)
        weight = variance.reciprocal() if self.seen is None else self.seen / variance
        return Quadratic(self.slots, self.atoms, weight)

    def data_cost(self, mean: Tensor, weight: Tensor | None) -> Tensor:
        """Each recording's negative log-likelihood of the bins that ``weight`` counts, in nats."""
        each = masked(self.likelihood(self.observed, mean, self.variance), weight)
        return each.unflatten(1, (self.slots.recordings, -1)).sum((0, 2, 3))

    def doubt_cost(self, state: State) -> Tensor | float:
        """``[recordings]``: the price of sound in notes that may be absent. See `Quadratic`."""
        if (doubt := None if self.slots.presence is None else self.quadratic(None).doubt) is None:
            return 0.0
        return self.slots.by_recording(doubt * power(state.amplitudes()))

    def __call__(self, state: State, mean: Tensor) -> Tensor:
        """``[recordings]``: the whole cost of a state whose synthesis is ``mean``, in nats."""
        priors = penalties(self.slots, self.prior, state.gain, state.phase, state.partials)
        return self.data_cost(mean, self.seen) + priors + self.doubt_cost(state)


class Quadratic:
    """The data's cost as Σ weight·|residual|² + Σ doubt·|amplitude|².

    A note that is present with probability s adds s times its sound to the mean, and the variance
    of that to the expected cost. So the fit admits the share s of what it would take for certain.

    Attributes:
        certain: The first term's curvature along each partial's complex amplitude.
        doubt: (1 − s)/s times that, or None if all notes are certain.
        precision: The sum of the two.
    """

    def __init__(self, slots: Slots, atoms: Atoms, weight: Tensor) -> None:
        self._atoms = atoms
        self._weight = weight.to(weight.dtype.to_complex())
        self.precision = self.certain = atoms.squared.pick(weight)
        self.doubt = None
        if slots.presence is not None:
            odds = (1 - slots.presence) / (slots.presence + LEAST_PRESENCE)
            self.doubt = self.precision * slots.expand(odds)[:, None, None]
            self.precision = self.precision + self.doubt

    def pull(self, residual: Tensor) -> Tensor:
        """Half the first term's downhill gradient in each partial's complex amplitude."""
        return self._atoms.pick(self._weight * residual)

    def held_back(self, pull: Tensor, state: State) -> Tensor:
        """That of both terms."""
        return pull if self.doubt is None else pull - self.doubt * state.amplitudes()
