"""Dictionaries as safetensors files. docs/formats.md describes the format."""

import hashlib
import json
from pathlib import Path

import safetensors.torch
import torch

from torchphase.errors import InputError, blaming
from torchphase.io.atomic import replacing
from torchphase.io.tensor_files import read_tensors
from torchphase.priors.dictionary import Dictionary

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
    """Write a safetensors file, or raise if `load_dictionary` would refuse it.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.io import load_dictionary, save_dictionary
        >>> from torchphase.data import Synthetic
        >>> from torchphase.models import ComplexBasis, learn_dictionary
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> dictionary = learn_dictionary([ComplexBasis().measure(piece.audio, 8000, piece.notes)])
        >>> with TemporaryDirectory() as folder:
        ...     save_dictionary(path := f"{folder}/choir.safetensors", dictionary)
        ...     load_dictionary(path).templates.equal(dictionary.templates)
        True
    """
    tensors = {
        name: values.detach()
        .to("cpu", torch.int64 if name in _INDICES else torch.float32)
        .contiguous()
        .clone()
        for name, values in dictionary.tensors().items()
    }
    if fault := _fault(list(dictionary.parts), tensors):
        raise InputError(f"{path}: the dictionary cannot be saved: {fault}")
    parts = json.dumps(dictionary.parts)
    metadata = {"format": FORMAT, "version": str(VERSION), "parts": parts}
    metadata["sha256"] = _checksum(parts, tensors)
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, metadata))


def load_dictionary(path: str | Path) -> Dictionary:
    """Read what ``torchphase train`` or `save_dictionary` wrote.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.io import load_dictionary, save_dictionary
        >>> from torchphase.data import Synthetic
        >>> from torchphase.models import ComplexBasis, learn_dictionary
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> dictionary = learn_dictionary([ComplexBasis().measure(piece.audio, 8000, piece.notes)])
        >>> with TemporaryDirectory() as folder:
        ...     save_dictionary(f"{folder}/choir.safetensors", dictionary)
        ...     load_dictionary(f"{folder}/choir.safetensors").parts
        ('alto', 'bass', 'soprano', 'tenor')
    """
    with blaming(path):
        metadata, stored = read_tensors(Path(path), "dictionary", VERSION)
        try:
            parts = json.loads(metadata["parts"])
            tensors = {name: stored[name] for name in (*_INDICES, *_RANGES)}
        except (KeyError, ValueError) as error:
            raise InputError(f"is a damaged dictionary ({error})") from error
        if fault := _fault(parts, tensors):
            raise InputError(f"is a damaged dictionary: {fault}")
        if "sha256" in metadata and metadata["sha256"] != _checksum(metadata["parts"], tensors):
            raise InputError("is a damaged dictionary: its content does not match its checksum")
        return Dictionary(tuple(parts), **tensors)


def _checksum(parts: str, tensors: dict[str, torch.Tensor]) -> str:
    content = [tensors[name].numpy().tobytes() for name in (*_INDICES, *_RANGES)]
    return hashlib.sha256(b"".join([parts.encode(), *content])).hexdigest()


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
