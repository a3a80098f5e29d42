"""Measures and guards that several tests share."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode

STALLS = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "_local_scalar_dense",
    "_unique2",
    "bincount",
    "equal",
    "masked_select",
    "nonzero",
    "repeat_interleave",
}


def si_sdr(estimate, reference):
    scale = (estimate * reference).sum(-1, keepdim=True) / reference.square().sum(-1, keepdim=True)
    target = scale * reference
    return 10 * torch.log10(target.square().sum(-1) / (target - estimate).square().sum(-1))


class IterationWatch(TorchDispatchMode):
    """Counts the operators in each pass of `iterate`, and notes those that would stall a GPU."""

    def __init__(self):
        super().__init__()
        self.launches, self.stalls, self.open = [], [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name == "_record_function_enter_new":
            self.open.append(args[0] == "torchphase.iteration")
            self.launches += [0] * self.open[-1]
        elif name == "_record_function_exit":
            self.open.pop()
        elif any(self.open):
            self.launches[-1] += 1
            masked = name == "index" and any(
                i is not None and i.dtype == torch.bool for i in args[1]
            )
            if name in STALLS or masked:
                self.stalls.append(name)
        return func(*args, **(kwargs or {}))


@contextmanager
def device_guard():
    """Fails on a tensor made without a device, and on a host synchronisation in an iteration."""
    with torch.device("meta"), IterationWatch() as watch:
        yield watch
    assert not watch.stalls
