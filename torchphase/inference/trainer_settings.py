"""The settings of Lightning's trainer that the commands take, checked without loading it."""

import logging
from collections.abc import Mapping
from typing import Any

import torch

from torchphase.errors import InputError
from torchphase.optim.precision import has_bfloat16

FULL_PRECISION = ("32", "32-true")
MIXED = ("16", "16-mixed", "bf16", "bf16-mixed")
STRATEGIES = ("auto", "ddp", "ddp_find_unused_parameters_true", "ddp_find_unused_parameters_false")
PARTIAL_RUNS = ("limit_predict_batches", "fast_dev_run", "overfit_batches")

log = logging.getLogger(__name__)


def checked_trainer(settings: Mapping[str, Any], *, training: bool = False) -> dict[str, Any]:
    """With ``auto`` as CUDA or the CPU: Apple's GPUs lack the float64 that phases need.

    Mixed precision is kept for ``training`` by gradient, and bfloat16 wherever the device has it.
    """
    settings = dict(settings)
    cuda = torch.cuda.is_available()
    if settings.get("accelerator") in ("gpu", "cuda") and not cuda:
        raise InputError("a GPU was asked for, but torch finds no CUDA device; use trainer=cpu")
    if settings.get("accelerator", "auto") == "auto":
        settings["accelerator"] = "cuda" if cuda else "cpu"
    if (precision := str(settings.pop("precision", None) or 32)) in MIXED:
        mixed = f"{precision.removesuffix('-mixed')}-mixed"
        if training or (mixed == "bf16-mixed" and has_bfloat16(settings["accelerator"])):
            settings["precision"] = mixed
        else:
            cause = "the device lacks it" if mixed == "bf16-mixed" else "try bf16-mixed"
            log.warning("trainer.precision=%s has no effect; %s", precision, cause)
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
