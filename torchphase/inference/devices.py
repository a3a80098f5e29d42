"""Where a run's processes work. A single one does without Lightning, which is slow to load."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch

from torchphase.inference.trainer_settings import checked_trainer
from torchphase.optim.precision import bfloat16_networks

Item = TypeVar("Item")


class Place(NamedTuple):
    rank: int
    processes: int
    device: torch.device


def on_every_process(trainer: Mapping[str, Any], work: Callable[[Place], list[Item]]) -> list[Item]:
    """The items of all processes. Only the first returns."""
    settings = checked_trainer(trainer)
    with bfloat16_networks(settings.pop("precision", None) is not None):
        return _launched(settings, work)


def _launched(settings: dict[str, Any], work: Callable[[Place], list[Item]]) -> list[Item]:
    usual = {"accelerator", "devices", "num_nodes", "strategy", "deterministic"} >= settings.keys()
    alone = [settings.get(key, 1) for key in ("devices", "num_nodes")] == [1, 1]
    if usual and alone and settings["accelerator"] in ("cpu", "cuda"):
        with _deterministic(settings.get("deterministic")):
            return work(Place(0, 1, torch.device(settings["accelerator"])))

    from torchphase.inference.trainer import gathered, running

    with running(settings, logger=False, enable_checkpointing=False) as loop:
        strategy = loop.strategy

        def launched() -> list[Item]:
            strategy.setup_environment()
            return gathered(work(Place(loop.global_rank, loop.world_size, strategy.root_device)))

        items = (
            strategy.launcher.launch(launched, trainer=loop) if strategy.launcher else launched()
        )
    return items


@contextmanager
def _deterministic(setting: object) -> Iterator[None]:
    """As Lightning's ``deterministic`` does."""
    if not setting:
        yield
        return
    before = torch.are_deterministic_algorithms_enabled()
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True, warn_only=setting == "warn")
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(before)
