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
    split_for,
    weights_recipe,
)
from torchphase.cli.outcome import Outcome
from torchphase.cli.printing import print_table
from torchphase.data import Corpus
from torchphase.data.crops import CropModule
from torchphase.data.module import CorpusModule
from torchphase.errors import InputError, check_choice, check_number
from torchphase.io.locks import sole_run
from torchphase.io.ownership import digest
from torchphase.models import Model
from torchphase.training import Learner, Objective, dictionary, gradient
from torchphase.training.checkpoints import CHECKPOINT, read_state
from torchphase.training.curves import FIGURES
from torchphase.training.inspection import Inspection
from torchphase.training.learner import as_objective

LOGGERS = {"tensorboard": "TensorBoardLogger", "csv": "CSVLogger"}
SPLIT = ("validation", "seed", "split_seed", "workers")
CROPS = ("batch_size", "crop", "sample_rate", "epoch_steps", "validation_crops")
REPLACED = (
    *("limit_train_batches", "limit_val_batches"),
    *("val_check_interval", "check_val_every_n_epoch"),
)
"""Settings of Lightning's trainer whose work the keys of ``CROPS`` do."""

log = logging.getLogger(__name__)


def run(command: str, config: Config) -> Outcome:
    check_switches(config, ("stems", "refit", "overwrite", "exact_gradients"))
    trainer = dict(config["trainer"])
    if config["logger"]:
        trainer["logger"] = build("logger", _logger_config(config))
    callbacks = _each_config(config["callbacks"] or [])
    trainer["callbacks"] = [build("callbacks", one) for one in callbacks]
    if not isinstance(config["objective"], dict):
        raise InputError("objective is a config group: choose one such as dictionary or si_sdr")
    learn = _learn_weights if "_target_" in config["objective"] else _learn_dictionary
    with sole_run(output_of(config), command):
        config = _with_stored_split(config)
        trainer["callbacks"].append(Inspection(config))
        return learn(config, trainer)


def _logger_config(config: Config) -> Any:
    if not isinstance(name := config["logger"], str):
        return name
    check_choice("logger", name, LOGGERS)
    target = f"lightning.pytorch.loggers.{LOGGERS[name]}"
    return {"_target_": target, "save_dir": str(output_of(config)), "name": name}


def _with_stored_split(config: Config) -> Config:
    """Before ``split_seed`` was a key, ``seed`` chose the split, and such a run goes on so."""
    checkpoint = output_of(config) / CHECKPOINT
    if config["overwrite"] or not checkpoint.exists():
        return config
    if read_state(checkpoint)["recipe"].get("split_seed") is not None:
        return config
    if config["split_seed"] != config["seed"]:
        log.info("%s: keeps its own split, which seed=%s chose", checkpoint, config["seed"])
    return config | {"split_seed": None}


def _each_config(configs: Any) -> list[Any]:
    """From one config, a list of them, or a mapping of names to them."""
    if isinstance(configs, dict) and "_target_" not in configs:
        return list(configs.values())
    return listed(configs)


def _learn_dictionary(config: Config, trainer: Config) -> Outcome:
    check_number("trainer.max_epochs", trainer["max_epochs"], 1, whole=True)
    runner = build_runner(config, build_model(config, "measure"))
    corpus = split_for("train", build_corpus(config))
    output = output_of(config)
    data = CorpusModule(corpus, **{key: config[key] for key in SPLIT})
    recipe = _recipe(config, corpus, "stems", "chunk")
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
    objective = as_objective(build("objective", config["objective"]))
    model = _trainable(config, objective)
    output = output_of(config)
    _check_schedule(config, trainer)
    corpus, held_out = _training_and_validation(config)
    augmentation = build("augmentation", config["augmentation"])
    sizes = {key: config[key] for key in (*CROPS, *SPLIT)}
    data = CropModule(corpus, held_out, augmentation, **sizes, needs_notes=objective.needs_notes)
    learner = Learner(
        model,
        objective,
        optimizer=partial(_built, "optimizer", config["optimizer"]),
        scheduler=partial(_built, "scheduler", config["scheduler"]),
        vary=config["vary"],
        exact_gradients=config["exact_gradients"],
        seed=config["seed"],
    )
    recipe = _gradient_recipe(config, corpus, held_out)
    course = gradient.Course(config["keep"], output, config["overwrite"], recipe, config)
    best = gradient.train(learner, data, course, trainer)
    print_table(learner.losses(), decimals=3)
    _print_split(data)
    if not data.unseen:
        log.warning("no piece was held out, so the validation crops are from the training data")
    if learner.skipped:
        log.warning("%d steps were skipped for a gradient that was not finite", learner.skipped)
    start = learner.history[0]
    key = f"val_{objective.figure}"
    if (figure := best.get(key)) is not None:
        title, unit = FIGURES.get(key, (f"Validation {objective.figure}", ""))
        value = f"{figure:.2f} dB" if unit == "dB" else f"{figure:.3f}"
        print(f"{title}: {value}, {figure - start[key]:+.2f} over the start")
    if best is start:
        log.warning("no step lowered the validation loss, so the weights are those of the start")
    print(f"The weights of step {best['step']} are in {output / gradient.WEIGHTS}")
    return Outcome(0, best["val_loss"] if figure is None else figure)


def _training_and_validation(config: Config) -> tuple[Corpus, Corpus | None]:
    whole = build_corpus(config)
    corpus = split_for("train", whole)
    if config["validation_data"]:
        return corpus, split_for("validation", build_corpus(config, "validation_data"))
    return corpus, None if corpus is whole else whole.splits().get("validation")


def _check_schedule(config: Config, trainer: Config) -> None:
    check_choice("keep", config["keep"], ("best", "last"))
    if (clip := trainer.get("gradient_clip_val")) is not None:
        check_number("trainer.gradient_clip_val", clip, 0)
    batches = trainer.get("accumulate_grad_batches", 1)
    check_number("trainer.accumulate_grad_batches", batches, 1, whole=True)
    steps = trainer.get("max_steps", -1)
    if trainer.get("max_epochs", -1) == -1 or steps != -1:
        check_number("trainer.max_steps", steps, 1, whole=True)
    for key in REPLACED:
        if key in trainer:
            raise InputError(
                f"trainer.{key} does not apply; batch_size, epoch_steps and validation_crops do"
            )


def _gradient_recipe(config: Config, corpus: Corpus, held_out: Corpus | None) -> Config:
    method = ("objective", "optimizer", "augmentation", "freeze", "vary", "keep")
    recipe = _recipe(config, corpus, *method, *CROPS)
    recipe["scheduler"] = {k: value for k, value in config["scheduler"].items() if k != "steps"}
    recipe["validation_data"] = held_out and [held_out.names, *map(digest, held_out.files())]
    recipe["exact_gradients"] = config["exact_gradients"] or None  # as before it was a key
    for key in ("gradient_clip_val", "accumulate_grad_batches"):
        recipe[f"trainer.{key}"] = config["trainer"].get(key)
    return recipe


def _trainable(config: Config, objective: Objective) -> Model:
    """The model, with all that the objective trains unfrozen, but what ``freeze`` names."""
    model = build_model(config).requires_grad_(False)
    objective.trained(model).requires_grad_(True)
    names = [name for name, _ in model.named_parameters()]
    if not names:
        raise InputError(f"{type(model).__name__} has no parameters to train")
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
    keys = (*keys, "validation", "seed", "split_seed")
    recipe = {"model": model_recipe(config), **{key: config[key] for key in keys}}
    recipe["data"] = _without_places(config["data"])
    recipe["files"] = [digest(path) for path in corpus.files()]
    return recipe | weights_recipe(config)


def _without_places(data: Config) -> Config:
    """Data may move between runs: its digests say whether it is the same."""
    return {
        key: _without_places(value) if isinstance(value, dict) else value
        for key, value in data.items()
        if key not in ("root", "soundfonts", "midi", "bank", "scores", "cache", "transcribe")
    }


def _print_split(data: CorpusModule) -> None:
    if names := [data.corpus.names[index] for index in data.held_out]:
        print(f"Validated on {', '.join(names) if len(names) < 6 else f'{len(names)} recordings'}")
