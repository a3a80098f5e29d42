"""Dictionaries as safetensors files. docs/formats.md describes the format."""

import json
from pathlib import Path

import safetensors
import safetensors.torch
import torch

from torchphase.errors import InputError, blaming
from torchphase.io.atomic import replacing
from torchphase.models.dictionary import Dictionary

FORMAT = "torchphase-dictionary"
VERSION = 1
_INDICES = ("part", "pitch")
_RANGES = {
    "amplitude": (0, 1.001),
    "phase_offset": (-7, 7),
    "concentration": (0, 1.001),
    "spread": (0, 1e6),
    "evidence": (0, 1e12),
}


def save_dictionary(path: str | Path, dictionary: Dictionary) -> None:
    tensors = {
        name: values.detach()
        .to("cpu", torch.int64 if name in _INDICES else torch.float32)
        .contiguous()
        .clone()
        for name, values in dictionary.tensors().items()
    }
    metadata = {"format": FORMAT, "version": str(VERSION), "parts": json.dumps(dictionary.parts)}
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, metadata))


def load_dictionary(path: str | Path) -> Dictionary:
    """Read what ``torchphase train`` or `save_dictionary` wrote."""
    with blaming(path):
        Path(path).open("rb").close()  # Python's errors say more than the library's
        try:
            with safetensors.safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                _check_version(metadata)
                tensors = {name: file.get_tensor(name) for name in (*_INDICES, *_RANGES)}
            parts = json.loads(metadata["parts"])
        except (safetensors.SafetensorError, KeyError, json.JSONDecodeError) as error:
            raise InputError(f"is damaged, or is no dictionary ({error})") from error
        if fault := _fault(parts, tensors):
            raise InputError(f"is a damaged dictionary: {fault}")
        return Dictionary(tuple(parts), **tensors)


def _check_version(metadata: dict[str, str]) -> None:
    version = metadata.get("version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise InputError("is a safetensors file, but no torchphase dictionary")
    if int(version) > VERSION:
        raise InputError(
            f"has format version {version}, and this torchphase reads up to {VERSION}: upgrade it"
        )


def _fault(parts: object, tensors: dict[str, torch.Tensor]) -> str | None:
    if not isinstance(parts, list) or not all(isinstance(name, str) for name in parts):
        return "its parts are not a list of names"
    shape = tensors["amplitude"].shape
    ranges = {"part": (0, len(parts) - 1), "pitch": (0, 127), **_RANGES}
    for name, (low, high) in ranges.items():
        values = tensors[name]
        expected = (shape[:1], torch.int64) if name in _INDICES else (shape, torch.float32)
        if len(shape) != 2 or not shape[1] or (values.shape, values.dtype) != expected:
            return f"{name} has the wrong shape or type"
        if not ((values >= low) & (values <= high)).all():
            return f"{name} has values out of range"
    return None
