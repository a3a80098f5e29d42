"""Mixed precision: networks may run in bfloat16, and phases need all of float32."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

_mixed = ContextVar("mixed", default=False)


@contextmanager
def bfloat16_networks(wanted: bool = True) -> Iterator[None]:
    """Within, `networks` run in bfloat16 if that is wanted."""
    token = _mixed.set(wanted)
    try:
        yield
    finally:
        _mixed.reset(token)


def full_precision(function: Function) -> Function:
    """The function runs with autocast off, but for what it puts under `networks`."""

    @wraps(function)
    def exact(*arguments: Any, **keywords: Any) -> Any:
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                if torch.get_autocast_dtype(device) == torch.bfloat16:
                    stack.enter_context(bfloat16_networks())
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*arguments, **keywords)

    return cast(Function, exact)


def networks(like: Tensor) -> AbstractContextManager:
    """Autocast to bfloat16 if the caller asked for it. In float16 sums would overflow."""
    if _mixed.get() and like.dtype == torch.float32:
        return torch.autocast(like.device.type, torch.bfloat16)
    return nullcontext()


def working_type(like: Tensor) -> torch.dtype:
    """The type that layers give for such inputs, so that what joins them can be cast early."""
    device = like.device.type
    mixed = device in ("cpu", "cuda") and torch.is_autocast_enabled(device)
    return torch.get_autocast_dtype(device) if mixed else like.dtype


def has_bfloat16(device: str) -> bool:
    """Whether that type of device is made for it. One that is not takes several times as long."""
    if device not in ("cuda", "gpu"):
        return torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return torch.cuda.is_bf16_supported(including_emulation=False)
