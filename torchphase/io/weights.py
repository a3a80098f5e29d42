"""A model's parameters and settings as a safetensors file. docs/formats.md describes the format."""

import hashlib
import inspect
import json
import logging
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from torchphase import losses, models, priors, transcription
from torchphase.errors import InputError, blaming
from torchphase.io.atomic import replacing
from torchphase.io.tensor_files import read_tensors
from torchphase.models import Model

FORMAT = "weights"
VERSION = 1
BUILT_IN: dict[str, type[nn.Module]] = {
    f"{module.__name__}.{name}": kind
    for module in (losses, priors, transcription, models)
    for name in module.__all__
    if isinstance(kind := getattr(module, name), type) and issubclass(kind, nn.Module)
}
"""All that a file may name. Nothing is ever imported for one."""

PARTS = {
    "prior": priors.Prior,
    "transcriber": transcription.Transcriber,
    "likelihood": losses.Likelihood,
    "series": priors.Series,
}
"""What may be saved alone, by the argument that a model takes it as."""

COUNTS = {"iterations", "rounds"}
MOST_ITERATIONS = 10_000

PARTS_KEY = "_parts_"
DEFAULT_MODEL = "torchphase.models.ComplexBasis"

Settings = dict[str, Any]

log = logging.getLogger(__name__)


class Weights(NamedTuple):
    """A model's config and tensors. ``parts`` names all that they cover, or is None for all."""

    settings: Settings
    tensors: dict[str, Tensor]
    parts: list[str] | None


def save_weights(
    path: str | Path, model: nn.Module, *, settings: Mapping[str, Any] | None = None
) -> None:
    """Write a model, or its prior or transcriber alone.

    ``settings`` is its config, by default read from its attributes.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.io import load_model, save_weights
        >>> from torchphase import ComplexBasis
        >>> with TemporaryDirectory() as folder:
        ...     save_weights(path := f"{folder}/weights.safetensors", ComplexBasis(partials=8))
        ...     load_model(path).partials
        8
    """
    settings = settings_of(model) if settings is None else settings
    if isinstance(model, Model):
        return write_weights(path, settings, model.state_dict())
    if not (name := next((n for n, kind in PARTS.items() if isinstance(model, kind)), None)):
        raise InputError(f"{path}: only a model, or its {' or '.join(PARTS)}, can be saved")
    whole = {"_target_": DEFAULT_MODEL, name: settings, PARTS_KEY: [name]}
    return write_weights(path, whole, model.state_dict(prefix=f"{name}."))


def write_weights(
    path: str | Path, settings: Mapping[str, Any], state: Mapping[str, Tensor]
) -> None:
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in state.items()}
    if not all(value.isfinite().all() for value in tensors.values()):
        raise InputError(f"{path}: the weights cannot be saved: some are NaN or infinite")
    text = json.dumps(settings, default=repr)
    metadata = {"format": f"torchphase-{FORMAT}", "version": str(VERSION), "model": text}
    with replacing(path) as scratch:
        scratch.write_bytes(
            safetensors.torch.save(tensors, metadata | {"sha256": _checksum(text, tensors)})
        )


def load_model(
    path: str | Path, *, model: Model | None = None, parts: Sequence[str] | None = None
) -> Model:
    """The model that ``torchphase train`` or `save_weights` wrote.

    Args:
        path: The file of a model, or of one part, which leaves the others as they are.
        model: One to load into. A class that is not built in must be made by the caller, and given
            so. Where its settings are at their defaults, it gets those that were saved; any other
            that differs is kept, with a warning.
        parts: Those to take from the file, such as ``["transcriber"]``; by default all.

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
    weights = read_weights(path, parts)
    with blaming(path):
        made = _built(weights.settings) if model is None else model
        if not isinstance(made, Model):
            raise InputError("is damaged: it names no model")
        if model is not None:
            _take_settings(made, weights, path)
        load_tensors(made, weights)
    return made


def load_tensors(model: Model, weights: Weights) -> None:
    """Raise unless they fit. A transcriber of which they hold nothing stays as it is."""
    target = weights.settings["_target_"]
    tensors = weights.tensors
    theirs = target.rpartition(".")[2]
    if weights.parts is None and target in BUILT_IN and not _is_a(model, theirs):
        raise InputError(f"holds weights of {theirs}, not of {type(model).__name__}")
    tensors = dict(tensors)
    for name, module in model.named_modules():
        if isinstance(module, priors.WidePrior):
            module.suit(tensors, f"{name}.")
    ours = model.state_dict()
    covered = weights.parts or {_part_of(name) for name in ours} - {"transcriber"}
    covered = {*covered, *map(_part_of, tensors)}
    for name in sorted(ours.keys() | tensors.keys()):
        fits = name in ours and name in tensors and ours[name].shape == tensors[name].shape
        if not fits and _part_of(name) in covered:
            raise InputError(
                f"holds weights of a {theirs} with other parts or settings: {name} does not fit"
            )
    model.load_state_dict(ours | tensors)


def read_weights(path: str | Path, parts: Sequence[str] | None = None) -> Weights:
    """The file's content, checked, or only that of some parts."""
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
        _check_sizes(settings)
        own = settings.pop(PARTS_KEY, None)
        if parts is None:
            return Weights(settings, tensors, own)
        held = {*map(_part_of, tensors), *(key for key in settings if is_config(settings[key]))}
        parts = [parts] if isinstance(parts, str) else list(parts)
        if missing := [name for name in parts if name not in held]:
            raise InputError(f"holds no {missing[0]}, but {', '.join(sorted(held))}")
        kept = {key: settings[key] for key in ("_target_", *parts) if key in settings}
        return Weights(kept, {k: v for k, v in tensors.items() if _part_of(k) in parts}, parts)


def weights_digest(model: nn.Module) -> str:
    """Of all that a model has learned, and of the shipped transcriber, which any may borrow."""
    shipped = (files(transcription) / "pretrained.safetensors").read_bytes()
    tensors = {name: value.cpu().contiguous() for name, value in model.state_dict().items()}
    return _checksum(hashlib.sha256(shipped).hexdigest(), tensors)


def settings_of(module: nn.Module) -> Settings:
    """A module's config, from the attributes that are named as its constructor's arguments."""
    kind = type(module)
    named = (name for name, known in BUILT_IN.items() if known is kind)
    settings: Settings = {"_target_": next(named, f"{kind.__module__}.{kind.__qualname__}")}
    for name in _parameters(kind):
        value = getattr(module, name, None)
        if isinstance(value, nn.ModuleDict):
            settings[name] = {key: settings_of(each) for key, each in value.items()}
        elif isinstance(value, nn.Module):
            settings |= {name: settings_of(value)} if value in module.children() else {}
        elif hasattr(module, name) and not isinstance(value, Tensor):
            settings[name] = value
    return settings


def _parameters(kind: type) -> dict[str, inspect.Parameter]:
    """The constructor's named arguments, with those of its bases as far as it passes any on."""
    found: dict[str, inspect.Parameter] = {}
    for base in kind.__mro__:
        if "__init__" in vars(base) and base is not nn.Module and base is not object:
            own = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            named = [p for p in own if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
            found = {p.name: p for p in named} | found
            if not any(p.kind is p.VAR_KEYWORD for p in own):
                break
    return found


def _check_sizes(settings: Settings) -> None:
    """A file may come from anyone, so it cannot ask for endless work as a caller may."""
    waiting = [settings]
    for config in waiting:
        listed = (v if isinstance(v, list) else [v] for v in config.values())
        waiting += [value for values in listed for value in values if isinstance(value, dict)]
        for name in config.keys() & COUNTS:
            if isinstance(config[name], int | float) and config[name] > MOST_ITERATIONS:
                raise InputError(f"asks for more than the limit of {MOST_ITERATIONS} {name}")


def is_config(value: object) -> bool:
    return isinstance(value, dict) and "_target_" in value


def _take_settings(model: Model, weights: Weights, path: object) -> None:
    """Give the model the file's parts, where it has none of that class or has them at defaults."""
    if weights.parts is None:
        _restore(model, weights.settings, f"{path}: model")
    for name, stored in weights.settings.items():
        part = dict(model.named_children()).get(name)
        key = f"{path}: model.{name}"
        if not is_config(stored) and isinstance(part, nn.ModuleDict):
            for inner, settings in stored.items():
                _restore(part[inner] if inner in part else None, settings, f"{key}.{inner}")  # noqa: SIM401
        elif is_config(stored) and hasattr(model, name):
            if part is None or (weights.parts and type(part) in BUILT_IN.values()):
                setattr(model, name, _built(stored))
            else:
                _restore(part, stored, key)


def _restore(module: nn.Module | None, stored: Settings, key: str) -> None:
    """Make a module of the user's anew, in place, if the saved settings are not its defaults."""
    kind = type(module)
    saved = stored["_target_"].rpartition(".")[2]
    if module is None or not _is_a(module, saved):
        here = "missing" if module is None else f"a {kind.__name__}"
        return log.warning("%s was saved as a %s, but is %s here", key, saved, here)
    current = settings_of(module)
    parameters = _parameters(kind)
    restored = {}
    for name, parameter in parameters.items():
        now = getattr(module, name, parameter.default)
        if name not in stored or isinstance(now, nn.Module | Tensor):
            continue
        try:
            written = json.loads(json.dumps(now))
            plain = True
        except TypeError:  # It was saved as its repr, which cannot be passed back.
            written = json.loads(json.dumps(now, default=repr))
            plain = False
        if stored[name] == written or is_config(stored[name]):
            continue
        at_default = now is parameter.default or (plain and now == parameter.default)
        if kind not in BUILT_IN.values() and at_default and (plain or name not in current):
            restored[name] = stored[name]
        else:
            log.warning("%s.%s was saved as %r, but is %r here", key, name, stored[name], now)
    if restored:
        kept = {name: getattr(module, name) for name in parameters if name in current}
        try:
            vars(module).update(vars(kind(**kept | restored)))
        except TypeError as error:
            raise InputError(f"{kind.__name__} was saved with {restored}; make it so") from error
    return None


def _built(settings: Settings) -> nn.Module:
    if (kind := BUILT_IN.get(target := str(settings["_target_"]))) is None:
        raise InputError(
            f"needs {target}, which is not built in: make the model and pass it as model="
        )

    def argument(value: Any) -> Any:
        if is_config(value):
            return _built(value)
        return {k: argument(v) for k, v in value.items()} if isinstance(value, dict) else value

    arguments = {key: argument(value) for key, value in settings.items() if key != "_target_"}
    try:
        inspect.signature(kind).bind(**arguments)
    except TypeError as error:
        raise InputError(
            f"has settings that {kind.__name__} lacks ({error}): upgrade torchphase"
        ) from error
    return kind(**arguments)


def _is_a(model: nn.Module, name: str) -> bool:
    return name in [kind.__name__ for kind in type(model).__mro__]


def _part_of(name: str) -> str:
    return name.partition(".")[0]


def _checksum(settings: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(settings.encode(errors="replace"))
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
