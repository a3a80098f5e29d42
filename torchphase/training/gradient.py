"""Learning any model's parameters by gradient, through its solver."""

import copy
import logging
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchphase.data import Piece
from torchphase.data.crops import Crop, CropModule
from torchphase.errors import InputError
from torchphase.inference.trainer import gathered, running
from torchphase.io import save_weights
from torchphase.io.atomic import replacing
from torchphase.io.results import write_config
from torchphase.io.tables import write_table
from torchphase.models import Model
from torchphase.training.checkpoints import CHECKPOINT, add_state, save_checkpoint, state_to_resume
from torchphase.training.curves import draw_curves
from torchphase.training.objectives import SiSdr

WEIGHTS, BEST = "weights.safetensors", "best.ckpt"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Course:
    """One run.

    Attributes:
        objective: From the model and a crop to the loss.
        optimizer: Makes one from the parameters.
        scheduler: Makes one from that. It is stepped after each step.
        clip: The largest norm of one crop's gradient, or None.
        vary: Values of the model's settings, of which each training crop takes one at random.
        output: The folder of the results.
        overwrite: Whether to start afresh where another run has left results.
        recipe: All that a checkpoint must share with this run to be resumed.
        config: The whole resolved config, to be kept with the results.
    """

    objective: nn.Module
    optimizer: Callable[[list[nn.Parameter]], Optimizer]
    scheduler: Callable[[Optimizer], Any]
    clip: float | None
    vary: Mapping[str, Sequence[Any]]
    output: Path
    overwrite: bool
    recipe: Mapping[str, Any]
    config: Mapping[str, Any]


class GradientLearner(lightning.LightningModule):
    """Logs ``train_loss``, ``skipped_steps``, ``val_loss``, ``val_si_sdr`` and ``val_gain``.

    Crops differ in parts and notes, so each has its own backward pass, and its gradient is clipped
    by itself: a solver that met a hard crop does not outweigh the batch. The ranks then add up
    their sums once, which also lets a rank have no crop, and a parameter no gradient.
    """

    def __init__(self, model: Model, course: Course, data: CropModule) -> None:
        super().__init__()
        self.model, self.course, self.data, self.automatic_optimization = model, course, data, False
        self.history: list[dict[str, Any]] = []
        self.skipped, self._losses, self._faults = 0, list[float](), list[str]()
        self.best: dict[str, Tensor] = {}

    def configure_optimizers(self) -> Any:
        optimizer = self.course.optimizer(self._learning())
        return {"optimizer": optimizer, "lr_scheduler": self.course.scheduler(optimizer)}

    def training_step(self, crops: list[Crop], batch_idx: int) -> None:
        parameters = self._learning()
        sizes = [parameter.numel() for parameter in parameters]
        total = parameters[0].new_zeros(sum(sizes) + 1)
        for number, crop in crops:
            with self._visiting(number, crop):
                loss = self.course.objective(self._varied(number), self._moved(crop))
                total[-1] += loss.detach()
                if loss.requires_grad:
                    found = torch.autograd.grad(loss, parameters, materialize_grads=True)
                    gradient = torch.cat([part.flatten() for part in found])
                    limit = self.course.clip or torch.inf
                    total[:-1] += gradient / (gradient.double().norm() / limit).clamp(min=1).to(
                        gradient
                    )
        total = self._summed(total) / self.data.batch_size
        optimizer, scheduler = self.optimizers(), self.lr_schedulers()
        assert not isinstance(optimizer, list)
        optimizer.zero_grad()
        if total.isfinite().all():
            for parameter, gradient in zip(parameters, total[:-1].split(sizes), strict=True):
                parameter.grad = gradient.view_as(parameter).clone()
            self._losses.append(float(total[-1]))
            self.log("train_loss", self._losses[-1], prog_bar=True, batch_size=1)
        else:
            self.skipped += 1
        optimizer.step()  # without gradients this only counts the step
        scheduler.step()  # type: ignore[union-attr]
        self.log("skipped_steps", float(self.skipped), batch_size=1)
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True  # so that Lightning validates the last step too

    def validation_step(self, crops: list[Crop], batch_idx: int) -> None:
        total = torch.zeros(3, dtype=torch.float64, device=self.device)
        for number, crop in crops:
            with self._visiting(number, crop):
                piece = self._moved(crop)
                loss = self.course.objective(self.model, piece)
                total[0] += loss
                if piece.stems is not None:
                    total[1] -= (
                        loss
                        if isinstance(self.course.objective, SiSdr)
                        else SiSdr()(self.model, piece)
                    )
                    total[2] += 1
        loss, score, scored = self._summed(total).tolist()
        row = {
            "val_loss": loss / self.data.validation_crops,
            "val_si_sdr": score / scored if scored else None,
        }
        if not self.history or self.history[-1]["step"] < self.global_step:
            train_loss = sum(self._losses) / len(self._losses) if self._losses else None
            self.history.append(
                {
                    "step": self.global_step,
                    "train_loss": train_loss,
                    **row,
                    "skipped_steps": self.skipped,
                }
            )
            self._losses = []
            if self.best_row() is self.history[-1]:
                self.best = {
                    name: value.cpu().clone() for name, value in self.model.state_dict().items()
                }
        self.log("val_loss", row["val_loss"], prog_bar=True, batch_size=1)
        if scored:
            gain = score / scored - self.history[0]["val_si_sdr"]
            self.log_dict(
                {"val_si_sdr": score / scored, "val_gain": gain}, prog_bar=True, batch_size=1
            )

    def on_train_epoch_end(self) -> None:
        if self.best_row() is self.history[-1] or len(self.history) == 2:
            self._save_best()
        save_checkpoint(self.trainer, self.course.output)
        if self.trainer.is_global_zero:
            self.write_results()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {"history": self.history, "best": self.best, "skipped": self.skipped}
        add_state(checkpoint, {"recipe": dict(self.course.recipe), **state})

    def restore(self, state: Mapping[str, Any]) -> None:
        self.history, self.best, self.skipped = (
            list(state["history"]),
            state["best"],
            state["skipped"],
        )

    def best_row(self) -> dict[str, Any]:
        """Of the lowest validation loss. It may be that of the untrained start."""
        return min(
            self.history, key=lambda row: (row["val_loss"] != row["val_loss"], row["val_loss"])
        )

    def losses(self) -> dict[str, list]:
        return {key: [row[key] for row in self.history] for key in self.history[0]}

    def write_results(self) -> None:
        with self._at_best():
            save_weights(
                self.course.output / WEIGHTS, self.model, settings=self.course.config["model"]
            )
        write_config(self.course.output, self.course.config)
        with replacing(self.course.output / "losses.csv") as scratch:
            write_table(scratch, self.losses())
        draw_curves(self.course.output, self.losses())

    def _save_best(self) -> None:
        with self._at_best():
            save_checkpoint(self.trainer, self.course.output, BEST)

    @contextmanager
    def _at_best(self) -> Iterator[None]:
        now = copy.deepcopy(self.model.state_dict())
        self.model.load_state_dict(self.best)
        yield
        self.model.load_state_dict(now)

    def _learning(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.model.parameters() if parameter.requires_grad]

    def _varied(self, number: int) -> Model:
        """A shallow copy, which shares the parameters."""
        model, chance = copy.copy(self.model), random.Random(f"{self.data.seed} vary {number}")
        for name, values in self.course.vary.items():
            setattr(model, name, chance.choice(values))
        return model if self.course.vary else self.model

    def _moved(self, crop: Piece | InputError) -> Piece:
        if isinstance(crop, InputError):
            raise crop
        like = self._learning()[0]
        return replace(
            crop,
            audio=crop.audio.to(like),
            stems=None if crop.stems is None else crop.stems.to(like),
        )

    @contextmanager
    def _visiting(self, number: int, crop: Piece | InputError) -> Iterator[None]:
        """Seeds a crop's work, and keeps its fault until all ranks can stop together."""
        torch.manual_seed((self.data.seed << 32) + number)
        try:
            yield
        except InputError as error:
            self._faults.append(f"{crop.name}: {error}" if isinstance(crop, Piece) else str(error))

    def _summed(self, values: Tensor) -> Tensor:
        both = torch.cat([values, values.new_tensor([len(self._faults)])])
        both = self.trainer.strategy.reduce(both, reduce_op="sum")
        if both[-1]:
            raise InputError(gathered(self._faults)[0])
        return both[:-1]


def train(
    model: Model, data: CropModule, course: Course, trainer: Mapping[str, Any]
) -> GradientLearner:
    """Train, or go on from the checkpoint in ``course.output``, and write the best weights."""
    learner = GradientLearner(model, course, data)
    state = None if course.overwrite else state_to_resume(course.output, course.recipe, [WEIGHTS])
    if state:
        learner.restore(state)
    fixed = {
        "use_distributed_sampler": False,
        "num_sanity_val_steps": -1,
        "default_root_dir": course.output,
    }
    checkpointing = any(
        isinstance(c, lightning.pytorch.callbacks.Checkpoint) for c in trainer.get("callbacks", ())
    )
    usual = {"logger": False, "log_every_n_steps": 1, "enable_checkpointing": checkpointing}
    with running(usual | dict(trainer), **fixed) as loop:
        done = learner.history[-1]["step"] if state else 0
        if not 0 <= loop.max_steps <= done:
            if state and loop.is_global_zero:
                log.info("going on after step %d", done)
            loop.fit(learner, data, ckpt_path=course.output / CHECKPOINT if state else None)
        if loop.is_global_zero:
            learner.write_results()
    return learner
