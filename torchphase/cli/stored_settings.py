"""``weights=FILE``: the model's settings come from the file, under those of the command line."""

import inspect
import logging
from collections.abc import Sequence
from typing import Any

from torchphase.cli.instantiation import Config, model_recipe, weights_files
from torchphase.errors import InputError
from torchphase.io.results import dotted
from torchphase.io.weights import BUILT_IN, is_config, read_weights

log = logging.getLogger(__name__)


def with_stored_model(config: Config, overridden: Sequence[str], chosen: bool) -> Config:
    """``overridden`` are the command line's keys. ``chosen`` says that it named a model."""
    given = config["model"]
    model = config["model"]
    groups, keys = (
        [
            key.replace("/", ".").split("@")[0].split(".")[1:]
            for key in overridden
            if key.startswith(start)
        ]
        for start in ("model/", "model.")
    )
    for path, parts in weights_files(config):
        stored, _, parts = read_weights(path, parts)
        saved = dict(dotted(stored))
        if parts is None:
            model = _whole_model(path, stored, config, chosen)
        else:
            model = model | {name: stored[name] for name in parts if name in stored}
        for group in groups:
            _choose(given, model, group)
        for key in keys:
            _copy(given, model, key)
        for name, value in dotted(model):
            if saved.get(name, value) != value and not name.endswith("_target_"):
                message = "%s: model.%s was saved as %r, but is %r here"
                log.warning(message, path, name, saved[name], value)
        if foreign := _targets(model) - _targets(given) - BUILT_IN.keys():
            raise InputError(
                f"{path}: needs {min(foreign)}, which is not built in; "
                "choose it as when it was trained"
            )
    return config | {"model": model}


def _whole_model(path: object, stored: Config, config: Config, chosen: bool) -> Config:
    given = config["model"]
    theirs, ours = (str(model["_target_"]).rpartition(".")[2] for model in (stored, given))
    own = given["_target_"] not in BUILT_IN
    if (chosen or own) and theirs != ours and not (own and stored["_target_"] in BUILT_IN):
        raise InputError(f"{path}: holds weights of {theirs}, not of {ours}")
    if own:  # a subclass may take the weights of a built-in model, but keeps its own settings
        return _merged(given, stored) if theirs == ours else stored | given
    if theirs == ours:  # a preset's settings count as asked for
        usual = inspect.signature(BUILT_IN[given["_target_"]]).parameters
        for key, value in model_recipe(config).items():
            if key in usual and value != usual[key].default:
                _choose(given, stored, [key])
    return stored


def _choose(source: Config, target: Config, keys: Sequence[str]) -> None:
    """Take a part of the command line's, with the saved settings if it is of the saved class."""
    if (key := keys[0]) in source:
        target[key] = (
            _merged(source[key], target.get(key)) if isinstance(source[key], dict) else source[key]
        )


def _merged(given: Any, stored: Any) -> Any:
    """The saved values, wherever the two configs name the same class."""
    if not isinstance(given, dict) or not isinstance(stored, dict):
        return given if isinstance(given, dict) else stored
    if _class(given) != _class(stored):
        return given
    merged = {
        key: _merged(value, stored[key]) if key in stored else value for key, value in given.items()
    }
    return (
        (stored if is_config(given) else {})
        | merged
        | {k: given[k] for k in {"_target_"} & given.keys()}
    )


def _class(config: Config) -> str:
    return str(config.get("_target_")).rpartition(".")[2]


def _copy(source: Config, target: Config, keys: Sequence[str]) -> None:
    first, *rest = keys
    if rest and isinstance(target.get(first), dict) and isinstance(source.get(first), dict):
        _copy(source[first], target[first], rest)
    elif first in source:
        target[first] = source[first]


def _targets(config: Any) -> set[str]:
    if isinstance(config, list):
        return {target for value in config for target in _targets(value)}
    if not isinstance(config, dict):
        return set()
    return _targets(list(config.values())) | (
        {str(config["_target_"])} if "_target_" in config else set()
    )
