"""Work on a CPU side by side. Two cores do two halves of a batch sooner apart than together."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from itertools import pairwise
from typing import TypeVar

import torch

Result = TypeVar("Result")


def side_by_side(work: Callable[[slice], Result], count: int) -> list[Result]:
    """``work`` on consecutive runs of so many items, each run in a thread of its own.

    The threads divide torch's among them, and take over the caller's context.
    """
    threads = torch.get_num_threads()
    runs = min(count, threads)
    if runs < 2:
        return [work(slice(0, count))]
    edges = [count * run // runs for run in range(runs + 1)]
    first, *others = (slice(*ends) for ends in pairwise(edges))
    with_gradients = torch.is_grad_enabled()

    def run(items: slice) -> Result:
        torch.set_num_threads(threads // runs)
        with torch.set_grad_enabled(with_gradients):
            return work(items)

    try:
        with ThreadPoolExecutor(len(others)) as pool:
            futures = [pool.submit(copy_context().run, run, items) for items in others]
            return [run(first), *(future.result() for future in futures)]
    finally:
        torch.set_num_threads(threads)
