"""Mixed precision: networks may run in bfloat16, and phases need all of float32."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

_suspended = ContextVar("suspended", default=frozenset[str]())
"""The types of device on which `full_precision` has turned off autocast to bfloat16."""


def full_precision(function: Function) -> Function:
    """The function runs with autocast off, but for what it puts under `networks`."""

    @wraps(function)
    def exact(*arguments: Any, **keywords: Any) -> Any:
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                if torch.get_autocast_dtype(device) == torch.bfloat16:
                    stack.callback(_suspended.reset, _suspended.set(_suspended.get() | {device}))
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*arguments, **keywords)

    return cast(Function, exact)


def networks(like: Tensor) -> AbstractContextManager:
    """Resumes the caller's autocast to bfloat16. That to float16 stays off: sums would overflow."""
    if like.device.type in _suspended.get() and like.dtype == torch.float32:
        return torch.autocast(like.device.type, torch.bfloat16)
    return nullcontext()


def working_type(like: Tensor) -> torch.dtype:
    """The type that layers give for such inputs, so that what joins them can be cast early."""
    device = like.device.type
    mixed = device in ("cpu", "cuda") and torch.is_autocast_enabled(device)
    return torch.get_autocast_dtype(device) if mixed else like.dtype
