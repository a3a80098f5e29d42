"""A batch of recordings with their notes, set up for the solver."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from torchphase.dsp.phasors import power
from torchphase.losses import Likelihood
from torchphase.models.complex_basis.bands import Bands
from torchphase.models.complex_basis.lanes import Lanes
from torchphase.models.complex_basis.mixture import Mixture
from torchphase.models.complex_basis.objective import Objective, in_a_row
from torchphase.models.complex_basis.partials import State
from torchphase.models.complex_basis.start import Start
from torchphase.priors import Estimate, Prior
from torchphase.priors.dictionary import Dictionary

Errors = tuple[Tensor, Tensor, Tensor]
"""The ``misfit``, ``error`` and ``noise`` of an `Estimate`."""


@dataclass(frozen=True, eq=False)
class Problem:
    """All that stays the same from one iteration to the next.

    Attributes:
        bands: The recordings.
        spectrogram: What the fit sees of ``bands.band``.
        seen: 0 where that is padding or held out, in its shape; None if nothing is.
        planes: The number of parts in each recording, with an unwritten one.
        start: The first fit.
        known: A dictionary's entry for each note.
        prior: Is consulted before each of the first iterations.
        likelihood: What the closed-form steps lower.
        mixture: The components.
    """

    bands: Bands
    spectrogram: Tensor
    seen: Tensor | None
    planes: list[int]
    start: Start
    known: Dictionary | None
    prior: Prior
    likelihood: Likelihood
    mixture: Mixture

    def objective(
        self, state: State, fundamental: Tensor, errors: Errors, iteration: int, memory: Any
    ) -> Objective:
        """Under the prior's answer to the `Estimate` of these values."""
        start = self.start
        observed, seen, frame_power = self._rows
        found = state.gain, state.phase, fundamental, state.partials, *errors
        scene = start.heard, start.trust, self.known, start.background, frame_power
        answer = self.prior(Estimate(start.slots, *found, *scene, iteration, memory))
        return Objective(start.slots, observed, fundamental, answer, self.likelihood, seen)

    @cached_property
    def lanes(self) -> Lanes:
        """The fewest that hold the parts."""
        return Lanes(self.start.slots, self.start.factors, self.planes).packed()

    @cached_property
    def _rows(self) -> tuple[Tensor, Tensor | None, Tensor]:
        row = in_a_row(self.spectrogram).contiguous()
        seen = None if self.seen is None else in_a_row(self.seen).to(row.real)
        return row, seen, power(row).sum(-1)
