"""The learned prior with a wider view: of whole notes, of their players, and of attacks."""

from collections.abc import MutableMapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchphase.errors import check_number
from torchphase.priors.base import Estimate, Hyperparameters
from torchphase.priors.learned import LearnedPrior
from torchphase.priors.wide_networks import NoteNetwork, PassageNetwork

CONJUGATE_STEPS = 4
"""Partials in unison converge slowly, and the wider networks say better where they should go."""


class WidePrior(LearnedPrior):
    """`LearnedPrior` with three more networks, which inform its own and start by saying nothing.

    One sees all partials of a note at once, over its length, beside an embedding of its player. Two
    see about a second and an octave around each bin, with the notes' attacks and variances. It
    takes the weights of a `LearnedPrior` as a start for training.

    Args:
        width: Channels of the networks of `LearnedPrior`.
        context: Channels of the wider ones.
        seed: Of their first weights.

    Examples:
        >>> from torchphase.priors import LearnedPrior, WidePrior
        >>> prior = WidePrior(width=8, context=16)
        >>> prior.load_state_dict(LearnedPrior(width=8, seed=1).state_dict())
        <All keys matched successfully>
    """

    def __init__(self, *, width: int = 24, context: int = 72, seed: int = 0) -> None:
        super().__init__(width=width, seed=seed)
        check_number("context", context, 1, 512, whole=True)
        self.context = context
        self.wider = self._wider_networks()

    def _wider_networks(self) -> nn.ModuleDict:
        with torch.random.fork_rng([]), torch.device("cpu"):
            torch.default_generator.manual_seed(self.seed + 1)
            networks = {
                "partials": NoteNetwork(self.width, self.context),
                "short": PassageNetwork(self.width, self.context),
                "long": PassageNetwork(self.width, self.context),
            }
        return nn.ModuleDict(networks).requires_grad_(False)

    def forward(self, estimate: Estimate) -> Hyperparameters:
        answer = super().forward(estimate)
        return replace(answer, conjugate_steps=CONJUGATE_STEPS) if self.wider else answer

    def suit(self, state: MutableMapping[str, Tensor], prefix: str) -> None:
        """Prepare to load a state. One of a `LearnedPrior` leaves the wider networks silent."""
        if self._is_narrow(state, prefix):
            state.update(self._wider_networks().state_dict(prefix=f"{prefix}wider."))

    def _is_narrow(self, state: MutableMapping[str, Tensor], prefix: str) -> bool:
        own = {name.removeprefix(prefix).split(".")[0] for name in state if name.startswith(prefix)}
        return "partials" in own and "wider" not in own

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        self.suit(state, prefix)
        super()._load_from_state_dict(state, prefix, *others)
