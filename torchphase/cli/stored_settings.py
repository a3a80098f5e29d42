"""``weights=FILE``: the model's settings come from the file, under those of the command line."""

import inspect
from collections.abc import Sequence
from typing import Any

from torchphase.cli.instantiation import Config, model_recipe, path_of
from torchphase.errors import InputError
from torchphase.io.weights import BUILT_IN, read_weights


def with_stored_model(config: Config, overridden: Sequence[str], chosen: bool) -> Config:
    """``overridden`` are the command line's keys. ``chosen`` says that it named a model."""
    path = path_of(config, "weights")
    assert path is not None
    stored, given = read_weights(path)[0], config["model"]
    theirs, ours = (str(model["_target_"]).rpartition(".")[2] for model in (stored, given))
    own = given["_target_"] not in BUILT_IN
    if (chosen or own) and theirs != ours and not (own and stored["_target_"] in BUILT_IN):
        raise InputError(f"{path}: holds weights of {theirs}, not of {ours}")
    asked = [
        key.replace("/", ".").split(".")[1:]
        for key in overridden
        if key.startswith(("model.", "model/"))
    ]
    if own:
        asked += [[key] for key in given]
    elif theirs == ours:  # a preset's settings count as asked for
        usual = inspect.signature(BUILT_IN[given["_target_"]]).parameters
        asked += [
            [key]
            for key, value in model_recipe(config).items()
            if key in usual and value != usual[key].default
        ]
    for keys in asked:
        _copy(given, stored, keys)
    if foreign := _targets(stored) - _targets(given) - BUILT_IN.keys():
        raise InputError(
            f"{path}: needs {min(foreign)}, which is not built in; choose it as when it was trained"
        )
    return config | {"model": stored}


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
