"""Objects from their configs, and the settings that several commands share."""

import inspect
import logging
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from torchphase.cli.keys import nearest
from torchphase.cli.overrides import escaped
from torchphase.cli.recipes import without_added_defaults
from torchphase.dsp.chunks import SHORTEST
from torchphase.errors import InputError, blaming, check_choice, check_number
from torchphase.inference.runner import Runner
from torchphase.io import load_dictionary
from torchphase.io.results import content_digest
from torchphase.io.weights import is_config, load_tensors, read_weights
from torchphase.models import Model
from torchphase.models.base import Task

if TYPE_CHECKING:
    from torchphase.data import Corpus

Config = dict[str, Any]
COMMANDS: dict[Task, str] = {
    "separate": "separate",
    "transcribe": "transcribe",
    "analyze": "analyze",
    "measure": "train",
}
PACKAGES = {"pytorch_optimizer": "pytorch-optimizer", "comet_ml": "comet-ml"}
"""The names that pip knows for some optional modules."""

log = logging.getLogger(__name__)


def build(group: str, config: Mapping[str, Any], *given: Any) -> Any:
    """Hydra's ``instantiate`` of a resolved config, with a mistake in it as one line."""
    if not is_config(config):
        raise InputError(f"{group} must be a config with a _target_, not {config!r}")
    _check_keys(group, config, given)
    literal = _literal(config) | {"_partial_": True, "_convert_": "all"}
    try:
        with blaming(group):
            return instantiate(literal)(*given)
    except ModuleNotFoundError as error:
        raise _missing_package(group, error) from error
    except InstantiationException as error:
        if isinstance(error.__cause__, ModuleNotFoundError):
            raise _missing_package(group, error.__cause__) from error
        if not isinstance(error.__cause__, InputError):
            raise
        key = str(error).partition("full_key: ")[2]
        raise InputError(f"{'.'.join(filter(None, [group, key]))}: {error.__cause__}") from error


def _missing_package(group: str, error: ModuleNotFoundError) -> InputError:
    """Lightning's loggers raise one without a name, and quote the package in its text."""
    quoted = re.search(r"[`']([A-Za-z][\w-]*)", str(error))
    module = (error.name or (quoted[1] if quoted else str(error))).partition(".")[0]
    package = PACKAGES.get(module, module)
    return InputError(
        f"{group}: needs the package {package}; install it with: pip install {package}"
    )


def _check_keys(group: str, config: Any, given: Sequence[Any] = ()) -> None:
    """Raise if a ``_target_`` in it cannot be imported, or does not take its keys."""
    if not isinstance(config, dict):
        return
    arguments = {
        key: value for key, value in config.items() if not re.fullmatch(r"_\w+_", str(key))
    }
    for key, value in arguments.items():
        _check_keys(f"{group}.{key}", value)
    if is_config(config):
        signature = inspect.signature(_target_of(group, config))
        try:
            (signature.bind_partial if config.get("_partial_") else signature.bind)(
                *given, **arguments
            )
        except TypeError as error:
            unknown = [key for key in arguments if key not in signature.parameters]
            near = unknown and signature.parameters and nearest(unknown[0], signature.parameters)
            advice = f"; the nearest is {near!r}" if near else ""
            raise InputError(f"{group}: {error}{advice}") from error


def _literal(value: Any, key: object = None) -> Any:
    """Safe from being resolved again, and with each ``root`` as a path."""
    if isinstance(value, dict):
        return {name: _literal(inner, name) for name, inner in value.items()}
    if isinstance(value, list):
        return list(map(_literal, value))
    if key == "root" and value is not None:
        return Path(str(value)).expanduser()
    return escaped(value) if isinstance(value, str) else value


def _target_of(group: str, config: Mapping[str, Any]) -> Any:
    try:
        return get_object(config["_target_"])
    except (ImportError, KeyError, ValueError) as error:
        cause = error.__cause__
        if isinstance(cause, ModuleNotFoundError) and cause.name in PACKAGES:
            raise _missing_package(group, cause) from error
        message = f"{group}: cannot import its _target_ {config.get('_target_')}"
        if isinstance(cause, ModuleNotFoundError):
            message += f" ({cause})"
            if Path(f"{cause.name}.py").is_file() or Path(str(cause.name)).is_dir():
                message += "; to import it from the working folder, run: export PYTHONPATH=."
        raise InputError(message) from error


def model_recipe(config: Config) -> Config:
    """The model's settings as results record them."""
    target = _target_of("model", config["model"])
    return without_added_defaults(config["model"], target if isinstance(target, type) else object)


def build_model(config: Config, *tasks: Task) -> Model:
    """The model, with the ``weights`` if any. It must be able to do one of ``tasks``."""
    settings = model_recipe(config)
    taken = inspect.signature(_target_of("model", config["model"]))
    # A subclass that was written before a key existed does not take it.
    model = build(
        "model", settings | {k: v for k, v in config["model"].items() if k in taken.parameters}
    )
    if not isinstance(model, Model):
        raise InputError(f"model: {type(model).__name__} is not a torchphase.Model")
    if tasks and not any(map(model.supports, tasks)):
        able = ", ".join(name for task, name in COMMANDS.items() if model.supports(task))
        raise InputError(f"{type(model).__name__} cannot {COMMANDS[tasks[0]]}; it can {able}")
    for path, parts in weights_files(config):
        weights = read_weights(path, parts)
        with blaming(path):
            load_tensors(model, weights)
    return model


def weights_files(config: Config) -> list[tuple[Path, list[str] | None]]:
    """Each file of ``weights``, with the part to take from it, or None for all that it holds."""
    if isinstance(given := config.get("weights"), dict):
        return [(Path(str(path)).expanduser(), [str(part)]) for part, path in given.items()]
    return [(path, None)] if (path := path_of(config, "weights")) else []


def weights_recipe(config: Config) -> Config:
    """The weights as results record them."""
    digests = {"".join(parts or ()): content_digest(path) for path, parts in weights_files(config)}
    return {"weights": digests.get("", digests)} if digests else {}


def build_corpus(config: Config, key: str = "data") -> "Corpus":
    from torchphase.data import Corpus  # slow to import

    corpus = build(key, config[key])
    if not isinstance(corpus, Corpus):
        raise InputError(f"{key}: {type(corpus).__name__} is not a torchphase.data.Corpus")
    return corpus


def split_for(use: str, corpus: "Corpus") -> "Corpus":
    """Its official split of that name, if it has splits and the user has chosen none."""
    if not (splits := corpus.splits()):
        return corpus
    if use not in splits:
        log.warning("the data has no %s split, so all of its %d pieces are taken", use, len(corpus))
        return corpus
    log.info("taking the %s split, of %d pieces; data.split chooses another", use, len(splits[use]))
    return splits[use]


def build_runner(config: Config, model: Model) -> Runner:
    check_number("chunk", config["chunk"], SHORTEST)
    dictionary = path_of(config, "dictionary")
    return Runner(model, load_dictionary(dictionary) if dictionary else None, chunk=config["chunk"])


def listed(value: Any) -> list[Any]:
    """A setting that takes a list, for which one value may stand."""
    return value if isinstance(value, list) else [value]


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
