"""Training checkpoints: Lightning's, with our state in plain containers under a format version."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchphase.errors import InputError
from torchphase.io import ownership
from torchphase.memory import is_out_of_memory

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
        if isinstance(error, ImportError) or is_out_of_memory(error):
            raise
        raise InputError(
            f"{path}: is damaged, or is not a checkpoint; overwrite=true starts over"
        ) from error
    if version > VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this torchphase reads up to {VERSION}: "
            "upgrade it"
        )
    return state


class AtomicCheckpoints(TorchCheckpointIO):
    """A kill at any moment leaves the last checkpoint whole."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        torch.save(checkpoint, data := io.BytesIO())  # it would not say that the disk is full
        with ownership.writing(Path(path)) as scratch:
            scratch.write_bytes(data.getbuffer())

    def remove_checkpoint(self, path: Any) -> None:
        ownership.remove(Path(path))


def state_to_resume(
    output: Path, recipe: Mapping[str, Any], results: Sequence[str]
) -> dict[str, Any] | None:
    """The same run's state in ``output``, or None. Raises if another's ``results`` are there."""
    advice = "give overwrite=true or another output"
    if (output / CHECKPOINT).exists():
        state = read_state(output / CHECKPOINT)
        keys = ["objective", *recipe, *state["recipe"]]
        if differing := [key for key in keys if state["recipe"].get(key) != recipe.get(key)]:
            raise InputError(f"{output}: holds a run with other {differing[0]}; {advice}")
        return state
    for name in (*results, "losses.csv", "config.yaml"):
        if (output / name).exists():
            raise InputError(f"{output / name}: is there already; {advice}")
    return None
