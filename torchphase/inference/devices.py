"""Where a run's processes work. A single one does without Lightning, which is slow to load."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch

from torchphase.errors import InputError

Item = TypeVar("Item")
FULL_PRECISION, MIXED = ("32", "32-true"), ("16", "16-mixed", "bf16", "bf16-mixed")
STRATEGIES = ("auto", "ddp", "ddp_find_unused_parameters_true", "ddp_find_unused_parameters_false")
PARTIAL_RUNS = ("limit_predict_batches", "fast_dev_run", "overfit_batches")

log = logging.getLogger(__name__)


class Place(NamedTuple):
    rank: int
    processes: int
    device: torch.device


def checked_trainer(settings: Mapping[str, Any]) -> dict[str, Any]:
    """With ``auto`` as CUDA or the CPU: Apple's GPUs lack the float64 that phases need."""
    settings, cuda = dict(settings), torch.cuda.is_available()
    if settings.get("accelerator") in ("gpu", "cuda") and not cuda:
        raise InputError("a GPU was asked for, but torch finds no CUDA device; use trainer=cpu")
    if settings.get("accelerator", "auto") == "auto":
        settings["accelerator"] = "cuda" if cuda else "cpu"
    if (precision := str(settings.pop("precision", None) or 32)) in MIXED:
        log.warning("trainer.precision=%s has no effect: phases need all of float32", precision)
    elif precision not in FULL_PRECISION:
        raise InputError(
            f"trainer.precision={precision} is not supported; commands work in float32"
        )
    if (strategy := settings.get("strategy", "auto")) not in STRATEGIES:
        raise InputError(f"trainer.strategy={strategy} is not supported; choose auto or ddp")
    for key in PARTIAL_RUNS:
        if settings.get(key) not in (None, False) and repr(settings[key]) != "1.0":
            raise InputError(f"trainer.{key} is not supported; give fewer files or pieces instead")
    return settings


def on_every_process(trainer: Mapping[str, Any], work: Callable[[Place], list[Item]]) -> list[Item]:
    """The items of all processes. Only the first returns."""
    settings = checked_trainer(trainer)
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
