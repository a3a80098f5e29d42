"""Lightning trainers from plain settings, with clear errors for hardware that is not there."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from datetime import timedelta
from typing import Any, TypeVar

import lightning
import torch
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchphase.errors import InputError, NotFirstProcess

PATIENCE = timedelta(days=7)
"""How long a process that has finished its files waits for the others."""

Item = TypeVar("Item")

_NOISE = (
    ".*does not have many workers.*",
    ".*LeafSpec.*",
    "predict returned None.*",
    ".*configure_optimizers` returned `None`.*",
    ".*exists and is not empty.*",
    ".*GPU available but not used.*",
    ".*`srun` command is available.*",
    ".*sync_dist=True.*",
    ".*in eval mode at the start of training.*",
)


@contextmanager
def running(settings: Mapping[str, Any], **fixed: Any) -> Iterator[lightning.Trainer]:
    """A trainer whose process group ends with the block, so that a sweep can start the next.

    Only the first process goes on after the block, to write and print what all have found. The
    others end in `NotFirstProcess`, even after an input error, which they must share through
    `gathered`: a launcher that saw them fail would end the first before it has reported.
    """
    _check_hardware(settings)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    options = {"enable_model_summary": False, **_with_accelerator(settings), **fixed}
    options["inference_mode"] = False  # the autograd solvers build graphs while predicting
    environment = dict(os.environ)
    with warnings.catch_warnings(), redirect_stdout(sys.stderr):  # for Lightning's bars
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        trainer = _build(options)
        if trainer.world_size > 1 and options.get("strategy", "auto") in ("auto", "ddp"):
            trainer = _build({**options, "strategy": DDPStrategy(timeout=PATIENCE)})
        try:
            yield trainer
        except SystemExit as end:  # Lightning answers Ctrl-C with the status of a failure
            if isinstance(end.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        except InputError:
            if trainer.is_global_zero:
                raise
        finally:
            first = trainer.is_global_zero
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()
            os.environ.clear()
            os.environ.update(environment)
    if not first:
        raise NotFirstProcess


def gathered(items: list[Item]) -> list[Item]:
    """The items of all processes, which must call this together."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return items
    lists = [items] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(lists, items)
    return [item for own in lists for item in own]


def _build(options: Mapping[str, Any]) -> lightning.Trainer:
    try:
        return lightning.Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from error


def _check_hardware(settings: Mapping[str, Any]) -> None:
    if settings.get("accelerator") in ("gpu", "cuda") and not torch.cuda.is_available():
        raise InputError("a GPU was asked for, but torch finds no CUDA device; use trainer=cpu")


def _with_accelerator(settings: Mapping[str, Any]) -> dict[str, Any]:
    """``auto`` means CUDA or the CPU: Apple's GPUs lack the float64 that phases need."""
    chosen = settings.get("accelerator", "auto")
    best = "cuda" if torch.cuda.is_available() else "cpu"
    return {**settings, "accelerator": best if chosen == "auto" else chosen}
