"""The weights that ship. docs/weights.md gives their data and their scores."""

from functools import cache
from importlib.resources import files

import safetensors.torch
from torch import Tensor

from torchphase.priors.learned import LearnedPrior


class PretrainedPrior(LearnedPrior):
    """`LearnedPrior` as ``torchphase train experiment=pretrained`` left it.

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


@cache
def shipped(prefix: str) -> dict[str, Tensor]:
    """The shipped tensors whose names start so, without that prefix."""
    tensors = safetensors.torch.load((files(__package__) / "pretrained.safetensors").read_bytes())
    return {k.removeprefix(prefix): value for k, value in tensors.items() if k.startswith(prefix)}
