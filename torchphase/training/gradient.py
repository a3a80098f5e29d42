"""A run of gradient training in its output folder: checkpoints, resuming and the results."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar

from torchphase.data.crops import CropModule
from torchphase.evaluation.runs import VALIDATION
from torchphase.inference.trainer import running
from torchphase.io import ownership
from torchphase.io.results import write_config
from torchphase.io.tables import write_table
from torchphase.io.weights import settings_of, write_weights
from torchphase.training.checkpoints import CHECKPOINT, KEY, AtomicCheckpoints, state_to_resume
from torchphase.training.curves import draw_curves
from torchphase.training.learner import Learner, best_row

WEIGHTS = "weights.safetensors"
BEST = "best.ckpt"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Course:
    """One run.

    Attributes:
        keep: Which step counts as the best: ``best`` by validation, or ``last``.
        output: The folder of the results.
        overwrite: Whether to start over where another run has left results.
        recipe: All that a checkpoint must share with this run to be resumed.
        config: The whole resolved config, to be kept with the results.
    """

    keep: str
    output: Path
    overwrite: bool
    recipe: Mapping[str, Any]
    config: Mapping[str, Any]

    def best_row(self, history: list[dict[str, Any]]) -> dict[str, Any]:
        return history[-1] if self.keep == "last" else best_row(history)


def train(
    learner: Learner, data: CropModule, course: Course, trainer: Mapping[str, Any]
) -> dict[str, Any]:
    """Train, or resume from the checkpoint in ``course.output``. Returns the best step's row."""
    state = None if course.overwrite else state_to_resume(course.output, course.recipe, [WEIGHTS])
    if state:
        learner.restore(state)
    callbacks = [*trainer.get("callbacks", ()), _Best(course), _Last(course, learner)]
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if trainer.get("enable_progress_bar", True) and not has_bar:
        callbacks.append(TQDMProgressBar())  # Rich's would count unlimited epochs up to -2
    settings = {"logger": False, "log_every_n_steps": 1, **trainer, "callbacks": callbacks}
    with running(
        settings,
        training=True,
        enable_checkpointing=True,
        use_distributed_sampler=False,
        num_sanity_val_steps=-1,
        plugins=[AtomicCheckpoints()],
    ) as loop:
        done = learner.history[-1]["step"] if state else 0
        best = course.output / BEST
        if state and loop.is_global_zero and (not best.exists() or ownership.was_changed(best)):
            _recover_best(course.output)
        if not 0 <= loop.max_steps <= done:
            if state and loop.is_global_zero:
                log.info("resuming after step %d", done)
            loop.fit(learner, data, ckpt_path=course.output / CHECKPOINT if state else None)
        if loop.is_global_zero:
            _write_results(learner, course)
    return course.best_row(learner.history)


class _Best(ModelCheckpoint):
    """Lightning's, with the untrained start, or a resumed run's best step, as the one to beat."""

    def __init__(self, course: Course) -> None:
        monitor = "val_loss" if course.keep == "best" else None
        name = Path(BEST).stem
        super().__init__(
            course.output, name, monitor, save_on_train_epoch_end=True, enable_version_counter=False
        )
        self.course = course

    def on_train_start(self, trainer: lightning.Trainer, learner: Any) -> None:
        super().on_train_start(trainer, learner)
        path = str(Path(str(self.dirpath), BEST))
        loss = torch.tensor(self.course.best_row(learner.history)["val_loss"]).nan_to_num(torch.inf)
        self.best_model_path = self.kth_best_model_path = path
        self.best_k_models = {path: loss}
        self.best_model_score = loss
        self.kth_value = loss
        if not trainer.global_step:
            trainer.save_checkpoint(path, weights_only=False)


class _Last(ModelCheckpoint):
    """The checkpoint to resume from, with the run's recipe, and after it the other results."""

    def __init__(self, course: Course, learner: Learner) -> None:
        name = Path(CHECKPOINT).stem
        super().__init__(
            course.output, name, save_on_train_epoch_end=True, enable_version_counter=False
        )
        self.course = course
        self.learner = learner

    def on_train_batch_end(self, trainer: lightning.Trainer, *arguments: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # so that Lightning validates the last step too

    def on_save_checkpoint(self, trainer: Any, learner: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(KEY, {})["recipe"] = dict(self.course.recipe)

    def on_train_epoch_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        super().on_train_epoch_end(trainer, learner)
        if trainer.is_global_zero:
            _write_results(learner, self.course)


def _recover_best(output: Path) -> None:
    """From the last checkpoint. That of release f48ae26 holds the best step's tensors too."""
    checkpoint = torch.load(output / CHECKPOINT, map_location="cpu", weights_only=True)
    if best := checkpoint[KEY].get("best"):
        checkpoint["state_dict"] = {f"model.{name}": value for name, value in best.items()}
    else:
        log.warning(
            "%s is missing or changed, so the last step stands in for the best", output / BEST
        )
    AtomicCheckpoints().save_checkpoint(checkpoint, output / BEST)


def _write_results(learner: Learner, course: Course) -> None:
    best = torch.load(course.output / BEST, map_location="cpu", weights_only=True)["state_dict"]
    tensors = {
        name.removeprefix("model."): t for name, t in best.items() if name.startswith("model.")
    }
    settings = dict(course.config["model"])
    if (own := dict(learner.model.named_children()).get("transcriber")) is not None:
        settings["transcriber"] = settings.get("transcriber") or settings_of(own)
    with ownership.writing(course.output / WEIGHTS) as scratch:
        write_weights(scratch, settings, tensors)
    write_config(course.output, course.config)
    with ownership.writing(course.output / "losses.csv") as scratch:
        write_table(scratch, learner.losses())
    draw_curves(course.output, learner.losses())
    step = course.best_row(learner.history)["step"]
    if step in learner.by_piece:  # a checkpoint of release f48ae26 has none
        with ownership.writing(course.output / VALIDATION) as scratch:
            content = {"version": 1, "step": step, "pieces": learner.by_piece[step]}
            scratch.write_text(json.dumps(content, indent=1), encoding="utf-8")
