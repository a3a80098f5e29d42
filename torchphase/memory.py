"""Running out of memory, which each library reports in its own way."""

import ctypes
import errno
import gc
import mmap
import platform
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX, ARENA_MAX = -1, -3, -4, -8
"""The options of glibc's allocator."""

QUICK = {TRIM_THRESHOLD: 1 << 30, MMAP_MAX: 0, ARENA_MAX: 1}
FRUGAL = {TRIM_THRESHOLD: 1 << 20, MMAP_MAX: 1 << 16, MMAP_THRESHOLD: 128 << 10, ARENA_MAX: 1}
"""Left alone, it would hand each large tensor's pages back at once, and keep a heap for each
thread. Getting the pages again takes a fifth of a pass."""

_MESSAGES = re.compile(
    r"out of memory|can't allocate memory|cannot allocate memory|not enough memory|bad_alloc|"
    r"could not create a (primitive|memory)(?! descriptor)|_ALLOC_FAILED|ALLOCATION_FAILED|"
    r"CUFFT_INTERNAL_ERROR|can't start new thread|could not execute a primitive|"
    r"cudaErrorMemoryAllocation|(failed|unable) to allocate|"
    r"when calling `(cublas|cusolverDn)Create",
    re.IGNORECASE,
)
"""Of torch's allocators, oneDNN, MKL, CUDA, cuBLAS, cuDNN and cuFFT. When cuFFT has no room for a
plan, it reports an internal error, and cuBLAS without room for a handle is "not initialized"."""


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if isinstance(error, SyntaxError):  # expat's, for XML
        return str(error).startswith("out of memory")
    return isinstance(error, RuntimeError) and bool(_MESSAGES.search(str(error)))


def tune_allocator() -> None:
    """For a process of our own. Under a limit, a heap that has once grown would use it all up."""
    if platform.libc_ver()[0] == "glibc":
        import resource

        kinds = resource.RLIMIT_DATA, resource.RLIMIT_AS
        limited = any(resource.getrlimit(kind)[0] != resource.RLIM_INFINITY for kind in kinds)
        for option, value in (FRUGAL if limited else QUICK).items():
            ctypes.CDLL(None).mallopt(option, value)


def shed_memory(budget: float) -> None:
    """Hand freed pages back, once the process has grown by more than so many GB since a first call.

    Tensors of changing sizes leave holes in the heap, which would make it grow from pass to pass.
    """
    if platform.libc_ver()[0] == "glibc" and _resident() > _first_resident() + 1e9 * budget:
        ctypes.CDLL(None).malloc_trim(0)


def _resident() -> int:
    """Bytes, or 0 where the system does not say."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text("ascii").split()[1]) * mmap.PAGESIZE
    return 0


_first_resident = cache(_resident)


def release_memory(cause: str) -> None:
    """Free what a pass has left in cycles and caches, which failed with that message."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
    if torch := sys.modules.get("torch"):
        # oneDNN keeps the code that it generates for each new shape, and once it has found no room
        # for more, it fails for good. So a CPU that is short of memory does without.
        torch.backends.mkldnn.enabled &= not re.search("CPUAllocator|bad_alloc|primitive", cause)
        if torch.cuda.is_initialized():
            torch.backends.cuda.cufft_plan_cache.clear()
            torch.cuda.empty_cache()
