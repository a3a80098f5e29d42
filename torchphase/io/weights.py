"""A model's parameters and settings as a safetensors file. docs/formats.md describes the format."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from torchphase import losses, models, priors
from torchphase.errors import InputError, blaming
from torchphase.io.atomic import replacing
from torchphase.io.tensor_files import read_tensors
from torchphase.models import Model

FORMAT, VERSION = "weights", 1
BUILT_IN: dict[str, type[nn.Module]] = {
    f"{module.__name__}.{name}": kind
    for module in (losses, priors, models)
    for name in module.__all__
    if isinstance(kind := getattr(module, name), type) and issubclass(kind, nn.Module)
}
"""All that a file may name. Nothing is ever imported for one."""

Settings = dict[str, Any]


def save_weights(
    path: str | Path, model: Model, *, settings: Mapping[str, Any] | None = None
) -> None:
    """Write a model. ``settings`` is its config, by default read from its attributes.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.io import load_model, save_weights
        >>> from torchphase import ComplexBasis
        >>> with TemporaryDirectory() as folder:
        ...     save_weights(path := f"{folder}/weights.safetensors", ComplexBasis(partials=8))
        ...     load_model(path).partials
        8
    """
    tensors = {
        name: value.detach().cpu().contiguous().clone()
        for name, value in model.state_dict().items()
    }
    if not all(value.isfinite().all() for value in tensors.values()):
        raise InputError(f"{path}: the weights cannot be saved: some are NaN or infinite")
    text = json.dumps(settings_of(model) if settings is None else settings, default=repr)
    metadata = {"format": f"torchphase-{FORMAT}", "version": str(VERSION), "model": text}
    with replacing(path) as scratch:
        scratch.write_bytes(
            safetensors.torch.save(tensors, metadata | {"sha256": _checksum(text, tensors)})
        )


def load_model(path: str | Path, *, model: Model | None = None) -> Model:
    """The model that ``torchphase train`` or `save_weights` wrote.

    A model or part that is not built in must be made by the caller, and given as ``model``.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.io import load_model, save_weights
        >>> from torchphase.models import NMF
        >>> with TemporaryDirectory() as folder:
        ...     save_weights(f"{folder}/weights.safetensors", NMF(iterations=3))
        ...     model = load_model(f"{folder}/weights.safetensors")
        >>> type(model).__name__, model.iterations
        ('NMF', 3)
    """
    settings, tensors = read_weights(path)
    with blaming(path):
        made = _built(settings) if model is None else model
        if not isinstance(made, Model):
            raise InputError("is damaged: it names no model")
        ours = made.state_dict()
        theirs = settings["_target_"].rpartition(".")[2]
        if (
            theirs not in [kind.__name__ for kind in type(made).__mro__]
            and settings["_target_"] in BUILT_IN
        ):
            raise InputError(f"holds weights of {theirs}, not of {type(made).__name__}")
        for name in sorted(ours.keys() | tensors.keys()):
            if name not in ours or name not in tensors or ours[name].shape != tensors[name].shape:
                raise InputError(
                    f"holds weights of a {theirs} with other parts or settings: {name} does not fit"
                )
        made.load_state_dict(tensors)
        return made


def read_weights(path: str | Path) -> tuple[Settings, dict[str, Tensor]]:
    """The model's config and its tensors, checked."""
    with blaming(path):
        metadata, tensors = read_tensors(Path(path), FORMAT, VERSION)
        if metadata.get("sha256") != _checksum(metadata.get("model", ""), tensors):
            raise InputError("is damaged: its content does not match its checksum")
        try:
            settings = json.loads(metadata.get("model", ""))
        except (ValueError, RecursionError):
            settings = None
        if not isinstance(settings, dict) or not isinstance(settings.get("_target_"), str):
            raise InputError("is damaged: it names no model")
        if not all(value.isfinite().all() for value in tensors.values()):
            raise InputError("is damaged: some weights are NaN or infinite")
        return settings, tensors


def settings_of(module: nn.Module) -> Settings:
    """A module's config, from the attributes that are named as its constructor's arguments."""
    kind = type(module)
    named = (name for name, known in BUILT_IN.items() if known is kind)
    settings: Settings = {"_target_": next(named, f"{kind.__module__}.{kind.__qualname__}")}
    for name in inspect.signature(kind).parameters:
        if hasattr(module, name):
            value = getattr(module, name)
            settings[name] = settings_of(value) if isinstance(value, nn.Module) else value
    return settings


def _built(settings: Settings) -> nn.Module:
    if (kind := BUILT_IN.get(target := str(settings["_target_"]))) is None:
        raise InputError(
            f"needs {target}, which is not built in: make the model and pass it as model="
        )
    arguments = {
        key: _built(value) if isinstance(value, dict) and "_target_" in value else value
        for key, value in settings.items()
        if key != "_target_"
    }
    try:
        inspect.signature(kind).bind(**arguments)
    except TypeError as error:
        raise InputError(
            f"has settings that {kind.__name__} lacks ({error}): upgrade torchphase"
        ) from error
    return kind(**arguments)


def _checksum(settings: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(settings.encode(errors="replace"))
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
