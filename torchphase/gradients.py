"""Exact gradients by default, and cheaper ones where training asks for them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch
from torch import Tensor

from torchphase.errors import InputError

APPROXIMATE = (
    "the autograd solver is not unrolled, so its gradient is approximate. "
    "Use solver='closed_form', or accept it within torchphase.truncated_gradients()"
)

_truncated = ContextVar("truncated", default=False)


@contextmanager
def truncated_gradients() -> Iterator[None]:
    """Within, no gradient passes through what merely steers a solver, such as a network's inputs.

    The values are the same. The gradients are biased, but take less time and memory and vary less,
    so ``train`` uses them unless ``exact_gradients=true``.

    Examples:
        >>> import torch, torchphase
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> model = torchphase.ComplexBasis().requires_grad_(True)
        >>> with torchphase.truncated_gradients():
        ...     stems = model.separate(piece.audio, 8000, piece.notes).stems
        >>> stems.requires_grad
        True
    """
    token = _truncated.set(True)
    try:
        yield
    finally:
        _truncated.reset(token)


def is_truncated() -> bool:
    return _truncated.get()


def steering(values: Tensor) -> Tensor:
    """Values that only steer a solver: detached within `truncated_gradients`."""
    return values.detach() if is_truncated() else values


def steering_only() -> AbstractContextManager:
    """A block that computes only such values."""
    return torch.no_grad() if is_truncated() else nullcontext()


def refuse_approximate(**inputs: Tensor | None) -> None:
    """Raise if a gradient to one of these would pass through Adam, unless that is accepted."""
    for name, values in inputs.items():
        if (
            values is not None
            and values.requires_grad
            and torch.is_grad_enabled()
            and not is_truncated()
        ):
            raise InputError(f"the gradient to the {name} is refused: {APPROXIMATE}")
