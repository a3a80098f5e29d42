"""``train``."""

import logging
from functools import partial
from typing import Any

from torchphase.cli.instantiation import (
    Config,
    build,
    build_corpus,
    build_model,
    build_runner,
    check_switches,
    listed,
    model_recipe,
    output_of,
    path_of,
)
from torchphase.cli.outcome import Outcome
from torchphase.cli.printing import print_table
from torchphase.data import Corpus
from torchphase.data.crops import CropModule
from torchphase.data.module import CorpusModule
from torchphase.errors import InputError, check_choice, check_number
from torchphase.io.results import content_digest, digest
from torchphase.models import Model
from torchphase.training import dictionary, gradient

SPLIT = ("validation", "seed", "workers")
CROPS = ("batch_size", "crop", "sample_rate", "epoch_steps", "validation_crops")
REPLACED = (
    *("accumulate_grad_batches", "limit_train_batches", "limit_val_batches"),
    *("val_check_interval", "check_val_every_n_epoch"),
)
"""Settings of Lightning's trainer whose work the keys of ``CROPS`` do."""

log = logging.getLogger(__name__)


def run(command: str, config: Config) -> Outcome:
    check_switches(config, ("stems", "refit", "overwrite"))
    trainer = dict(config["trainer"])
    if config["logger"]:
        trainer["logger"] = build("logger", config["logger"])
    if callbacks := config["callbacks"]:
        trainer["callbacks"] = [build("callbacks", one) for one in _each_config(callbacks)]
    if not isinstance(config["objective"], dict):
        raise InputError("objective is a config group: choose dictionary, si_sdr or likelihood")
    learn = _learn_weights if "_target_" in config["objective"] else _learn_dictionary
    return learn(config, trainer)


def _each_config(configs: Any) -> list[Any]:
    """From one config, a list of them, or a mapping of names to them."""
    if isinstance(configs, dict) and "_target_" not in configs:
        return list(configs.values())
    return listed(configs)


def _learn_dictionary(config: Config, trainer: Config) -> Outcome:
    check_number("trainer.max_epochs", trainer["max_epochs"], 1, whole=True)
    runner = build_runner(config, build_model(config, "measure"))
    corpus, output = build_corpus(config), output_of(config)
    data = CorpusModule(corpus, **{key: config[key] for key in SPLIT})
    recipe = _recipe(config, corpus, "stems", "validation", "seed", "chunk")
    plan = dictionary.Plan(
        output, config["stems"], config["refit"], config["overwrite"], recipe, config
    )
    learner = dictionary.train(runner, data, plan, trainer)
    print_table(learner.losses(), decimals=4)
    _print_split(data)
    print(f"{len(learner.learned())} templates are in {output / dictionary.DICTIONARY}")
    last = learner.history[-1]
    return Outcome(0, last["train_loss"] if last["val_loss"] is None else last["val_loss"])


def _learn_weights(config: Config, trainer: Config) -> Outcome:
    model, corpus, output = _trainable(config), build_corpus(config), output_of(config)
    check_choice("keep", config["keep"], ("best", "last"))
    clip = trainer.pop("gradient_clip_val", None)
    if clip is not None:
        check_number("trainer.gradient_clip_val", clip, 0)
    if trainer.get("max_epochs", -1) == -1 or trainer["max_steps"] != -1:
        check_number("trainer.max_steps", trainer["max_steps"], 1, whole=True)
    for key in REPLACED:
        if key in trainer:
            raise InputError(
                f"trainer.{key} does not apply; batch_size, epoch_steps and validation_crops do"
            )
    held_out = build_corpus(config, "validation_data") if config["validation_data"] else None
    augmentation = build("augmentation", config["augmentation"])
    data = CropModule(
        corpus, held_out, augmentation, **{key: config[key] for key in (*CROPS, *SPLIT)}
    )
    method = ("objective", "optimizer", "augmentation", "freeze", "vary", "keep")
    recipe = _recipe(config, corpus, *method, "validation", "seed", *CROPS)
    recipe["scheduler"] = {
        key: value for key, value in config["scheduler"].items() if key != "steps"
    }
    recipe["validation_data"] = held_out and [held_out.names, *map(digest, held_out.files())]
    course = gradient.Course(
        build("objective", config["objective"]),
        partial(_built, "optimizer", config["optimizer"]),
        partial(_built, "scheduler", config["scheduler"]),
        clip,
        config["vary"] or {},
        config["keep"],
        output,
        config["overwrite"],
        recipe | {"trainer.gradient_clip_val": clip},
        config,
    )
    learner = gradient.train(model, data, course, trainer)
    print_table(learner.losses(), decimals=3)
    _print_split(data)
    if not data.unseen:
        log.warning("no piece was held out, so the validation crops are from the training data")
    if learner.skipped:
        log.warning("%d steps were skipped for a gradient that was not finite", learner.skipped)
    best, start = learner.best_row(), learner.history[0]
    if best["val_si_sdr"] is not None:
        gain = best["val_si_sdr"] - start["val_si_sdr"]
        print(f"Validation SI-SDR: {best['val_si_sdr']:.2f} dB, {gain:+.2f} over the start")
    if best is start:
        log.warning("no step lowered the validation loss, so the weights are those of the start")
    print(f"The weights of step {best['step']} are in {output / gradient.WEIGHTS}")
    return Outcome(0, best["val_loss"] if best["val_si_sdr"] is None else best["val_si_sdr"])


def _trainable(config: Config) -> Model:
    """The model, with all its parameters trainable but those that ``freeze`` names."""
    model = build_model(config)
    names = [name for name, _ in model.named_parameters()]
    if not names:
        raise InputError(f"{type(model).__name__} has no parameters to train")
    model.requires_grad_(True)
    for prefix in listed(config["freeze"]):
        if not (frozen := [name for name in names if f"{name}.".startswith(f"{prefix}.")]):
            raise InputError(f"freeze: {type(model).__name__} has no parameter under {prefix!r}")
        for name in frozen:
            model.get_parameter(name).requires_grad_(False)
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("freeze leaves no parameter to train")
    if not isinstance(config["vary"], dict | None):
        raise InputError("vary must map settings to lists, as in vary={iterations:[3,5]}")
    for key, values in (config["vary"] or {}).items():
        if not isinstance(values, list) or not values:
            raise InputError(f"vary.{key} must be a list of values")
        for value in values:
            build("vary", config["model"] | {key: value})
    return model


def _built(group: str, config: Config, given: Any) -> Any:
    try:
        return build(group, config, given)
    except InputError:
        raise
    except (TypeError, ValueError) as error:  # torch checks its own settings so
        raise InputError(f"{group}: {error}") from error


def _recipe(config: Config, corpus: Corpus, *keys: str) -> Config:
    recipe = {"model": model_recipe(config), **{key: config[key] for key in keys}}
    recipe["data"] = _without_places(config["data"])
    recipe["files"] = [digest(path) for path in corpus.files()]
    if weights := path_of(config, "weights"):
        recipe["weights"] = content_digest(weights)
    return recipe


def _without_places(data: Config) -> Config:
    """Data may move between runs: its digests say whether it is the same."""
    return {
        key: _without_places(value) if isinstance(value, dict) else value
        for key, value in data.items()
        if key not in ("root", "soundfonts", "midi")
    }


def _print_split(data: CorpusModule) -> None:
    if names := [data.corpus.names[index] for index in data.held_out]:
        print(f"Validated on {', '.join(names) if len(names) < 6 else f'{len(names)} recordings'}")
