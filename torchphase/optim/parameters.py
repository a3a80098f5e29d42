"""Parameters that follow the audio's type and device, and tuned constants as such parameters."""

import copy
import math
from dataclasses import asdict, replace
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

Values = TypeVar("Values", bound=Any)
Module = TypeVar("Module", bound=nn.Module)

Scalar = Any
"""A constant: a float where it is written down, and a tensor where it is used."""


class Constants(nn.Module, Generic[Values]):
    """A dataclass of positive numbers as frozen parameters, which hold their logarithms.

    Called with a tensor, it gives the dataclass back with tensors of that type and device.
    """

    def __init__(self, values: Values) -> None:
        super().__init__()
        self._values = values
        self.log = nn.ParameterDict()
        for name, value in asdict(values).items():
            log = torch.tensor(math.log(value), dtype=torch.float32, device="cpu")
            self.log[name] = nn.Parameter(log, requires_grad=False)

    def forward(self, like: Tensor) -> Values:
        values = torch.stack(list(self.log.values())).to(like.real).exp()
        return replace(self._values, **dict(zip(self.log, values, strict=True)))


def placed(module: Module, like: Tensor) -> Module:
    """The module, or a stand-in whose tensors have the type and device of ``like``.

    The module itself does not move, and gradients reach it through the stand-in.
    """

    def moved(tensors: dict[str, Any]) -> dict[str, Any]:
        return {
            name: t if t is None else t.to(like if t.is_floating_point() else like.device)
            for name, t in tensors.items()
        }

    floats = (t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point())
    if all((t.dtype, t.device) == (like.dtype, like.device) for t in floats):
        return module
    clone = copy.copy(module)
    vars(clone).update(
        _parameters=moved(module._parameters),
        _buffers=moved(module._buffers),
        _modules={name: placed(child, like) for name, child in module.named_children()},
    )
    return clone
