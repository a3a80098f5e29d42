"""Safetensors files that name their format and its version."""

import json
from pathlib import Path

import safetensors.torch
from torch import Tensor

from torchphase.errors import InputError

LARGEST_FILE = 256 << 20


def read_tensors(path: Path, kind: str, newest: int) -> tuple[dict[str, str], dict[str, Tensor]]:
    """The metadata and tensors of a file of the format ``torchphase-<kind>``."""
    with path.open("rb") as file:
        data = file.read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise InputError(f"is larger than the limit of {LARGEST_FILE >> 20} MB")
    try:  # apart, so that a newer version is named even if its tensors cannot be loaded
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        metadata = {key: str(value) for key, value in header.get("__metadata__", {}).items()}
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"is damaged, or is not a {kind} file") from error
    version = metadata.get("version", "")
    if metadata.get("format") != f"torchphase-{kind}" or not version.isdecimal():
        raise InputError(f"is a safetensors file, but not a torchphase {kind} file")
    if int(version) > newest:
        raise InputError(
            f"has format version {version}, and this torchphase reads up to {newest}: upgrade it"
        )
    try:
        return metadata, safetensors.torch.load(data)
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise InputError(f"is a damaged {kind} file ({error})") from error
