"""Objects from their configs, and the settings that several commands share."""

import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from torchphase.data import Corpus
from torchphase.engine.chunks import SHORTEST
from torchphase.engine.tasks import Runner
from torchphase.errors import InputError, blaming, check_choice, check_number
from torchphase.io import load_dictionary
from torchphase.models import Model
from torchphase.models.base import Task

Config = dict[str, Any]
COMMANDS: dict[Task, str] = {
    "separate": "separate",
    "transcribe": "transcribe",
    "analyze": "analyze",
    "measure": "train",
}


def build(group: str, config: Mapping[str, Any]) -> Any:
    """Call ``_target_`` with the other keys, which may hold such configs themselves."""
    arguments = {
        key: build(group, value) if isinstance(value, dict) and "_target_" in value else value
        for key, value in config.items()
    }
    try:
        target = get_object(arguments.pop("_target_"))
    except (ImportError, KeyError, ValueError) as error:
        raise InputError(f"{group}: cannot import its _target_ {config.get('_target_')}") from error
    try:
        inspect.signature(target).bind(**arguments)
    except TypeError as error:
        raise InputError(f"{group}: {error}") from error
    with blaming(group):
        return target(**arguments)


def build_model(config: Config, *tasks: Task) -> Model:
    """The model, which must be able to do one of ``tasks``."""
    model = build("model", config["model"])
    if not isinstance(model, Model):
        raise InputError(f"model: {type(model).__name__} is not a torchphase.Model")
    if not any(map(model.supports, tasks)):
        able = ", ".join(name for task, name in COMMANDS.items() if model.supports(task))
        raise InputError(f"{type(model).__name__} cannot {COMMANDS[tasks[0]]}; it can {able}")
    return model


def build_corpus(config: Config) -> Corpus:
    root = path_of(config["data"], "root")
    corpus = build("data", {**config["data"], "root": root} if root else config["data"])
    if not isinstance(corpus, Corpus):
        raise InputError(f"data: {type(corpus).__name__} is not a torchphase.data.Corpus")
    return corpus


def build_runner(config: Config, model: Model) -> Runner:
    check_number("chunk", config["chunk"], SHORTEST)
    dictionary = path_of(config, "dictionary")
    return Runner(model, load_dictionary(dictionary) if dictionary else None, chunk=config["chunk"])


def path_of(config: Config, key: str) -> Path | None:
    return None if config.get(key) is None else Path(str(config[key])).expanduser()


def output_of(config: Config) -> Path:
    """The output folder, once it is known that it could be made."""
    output = path_of(config, "output")
    if output is None:
        raise InputError("output must be a folder")
    nearest = next(path for path in (output, *output.absolute().parents) if os.path.exists(path))  # noqa: PTH110
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is a file, but the output must be a folder")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest}: the output folder cannot be written to")
    return output


def check_switches(config: Config, keys: Sequence[str]) -> None:
    for key in keys:
        check_choice(key, config[key], (True, False))
