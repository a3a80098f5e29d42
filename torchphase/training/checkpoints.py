"""Training checkpoints: Lightning's, with our state in plain containers under a format version."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch

from torchphase.errors import InputError
from torchphase.io.atomic import flush

CHECKPOINT = "last.ckpt"
KEY = "torchphase"
VERSION = 1


def add_state(checkpoint: dict[str, Any], state: Mapping[str, Any]) -> None:
    checkpoint[KEY] = {"version": VERSION, **state}


def read_state(path: Path) -> dict[str, Any]:
    """What `add_state` stored. No code in the file is run."""
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)[KEY]
        version = int(state["version"])
    except Exception as error:  # torch raises many kinds for a damaged file
        raise InputError(
            f"{path}: is damaged, or is no checkpoint; overwrite=true starts afresh"
        ) from error
    if version > VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this torchphase reads up to {VERSION}: "
            "upgrade it"
        )
    return state


def save_checkpoint(trainer: lightning.Trainer, folder: Path) -> None:
    """A kill at any moment leaves the last checkpoint whole. All processes call this together."""
    scratch = folder / f".{CHECKPOINT}.partial"
    trainer.save_checkpoint(scratch, weights_only=False)
    if trainer.is_global_zero:
        flush(scratch)
        scratch.replace(folder / CHECKPOINT)
