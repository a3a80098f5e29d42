"""Measures, guards and processes that several tests share."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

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


class OperatorCount(TorchDispatchMode):
    """Counts the operators that would launch a kernel on a GPU, and those that would stall it."""

    launches = waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.launches += not func.is_view
        self.waits += func.overloadpacket.__name__ in STALLS
        return func(*args, **(kwargs or {}))


@contextmanager
def device_guard():
    """Fails on a tensor made without a device, and on a host synchronisation in an iteration."""
    with torch.device("meta"), IterationWatch() as watch:
        yield watch
    assert not watch.stalls, watch.stalls


def start(*words, **environment):
    """The installed command as a process of its own, in a session of its own."""
    command = Path(sys.executable).with_name("torchphase")
    return subprocess.Popen(
        [command, *map(str, words)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(process, status=0):
    try:
        printed = process.communicate(timeout=400)[0]
    finally:
        kill(process)
    assert process.returncode == status, printed
    return printed


def kill(process):
    """SIGKILL for a process of `start`, and for its workers."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.communicate()


def wait_for(process, condition):
    deadline = time.monotonic() + 400
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.005)
