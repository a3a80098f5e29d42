"""Work on a CPU side by side. Two cores fit two chunks sooner apart than one after the other."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import torch

Result = TypeVar("Result")


def side_by_side(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Each task in a thread, with its share of torch's threads and in the caller's context."""
    threads = torch.get_num_threads()
    with_gradients = torch.is_grad_enabled()

    def run(task: Callable[[], Result]) -> Result:
        torch.set_num_threads(max(1, threads // len(tasks)))
        with torch.set_grad_enabled(with_gradients):
            return task()

    try:
        with ThreadPoolExecutor(len(tasks)) as pool:
            others = [pool.submit(copy_context().run, run, task) for task in tasks[1:]]
            return [run(tasks[0]), *(future.result() for future in others)]
    finally:
        torch.set_num_threads(threads)
