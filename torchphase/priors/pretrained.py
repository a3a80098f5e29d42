"""The weights that ship. docs/weights.md gives their data and their scores."""

from collections.abc import MutableMapping
from functools import cache
from importlib.resources import files

import safetensors.torch
from torch import Tensor, nn

from torchphase.priors.wide import WidePrior


class PretrainedPrior(WidePrior):
    """`WidePrior` as the recipe in docs/weights.md left it.

    `ComplexBasis` with this prior also takes the solver constants that were trained beside it.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.priors import PretrainedPrior
        >>> isinstance(ComplexBasis().prior, PretrainedPrior)
        True
    """

    def __init__(self) -> None:
        super().__init__()
        self.load_state_dict(shipped("prior."))

    def suit(self, state: MutableMapping[str, Tensor], prefix: str) -> None:
        """Release f48ae26 had no wider networks, so its weights and checkpoints go on without."""
        if self._is_narrow(state, prefix):
            self.wider = nn.ModuleDict()
        elif not self.wider and any(name.startswith(f"{prefix}wider.") for name in state):
            self.wider = self._wider_networks().to(next(self.parameters()))


@cache
def shipped(prefix: str) -> dict[str, Tensor]:
    """The shipped tensors whose names start so, without that prefix."""
    tensors = safetensors.torch.load((files(__package__) / "pretrained.safetensors").read_bytes())
    return {k.removeprefix(prefix): value for k, value in tensors.items() if k.startswith(prefix)}
