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
        objective: From the model and crops to their losses.
        optimizer: Makes one from the parameters.
        scheduler: Makes one from that. It is stepped after each step.
        clip: The largest norm of a step's gradient, or None.
        vary: Values of the model's settings, of which each step takes one at random.
        keep: Which step counts as the best: ``best`` by validation, or ``last``.
        output: The folder of the results.
        overwrite: Whether to start over where another run has left results.
        recipe: All that a checkpoint must share with this run to be resumed.
        config: The whole resolved config, to be kept with the results.
    """

    objective: nn.Module
    optimizer: Callable[[list[nn.Parameter]], Optimizer]
    scheduler: Callable[[Optimizer], Any]
    clip: float | None
    vary: Mapping[str, Sequence[Any]]
    keep: str
    output: Path
    overwrite: bool
    recipe: Mapping[str, Any]
    config: Mapping[str, Any]


class GradientLearner(lightning.LightningModule):
    """Logs ``train_loss``, ``skipped_steps``, ``val_loss``, ``val_si_sdr`` and ``val_gain``.

    A rank's crops share one pass. The ranks then add up their gradients once, which also lets a
    rank have no crop, and a parameter no gradient.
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
        with self._visiting(self.global_step):
            if crops:
                loss = self.course.objective(self._varied(), self._moved(crops)).sum()
                total[-1] = loss.detach()
                if loss.requires_grad:
                    found = torch.autograd.grad(loss, parameters, materialize_grads=True)
                    total[:-1] = torch.cat([part.flatten() for part in found])
        total = self._summed(total) / self.data.batch_size
        excess = total[:-1].double().norm() / (self.course.clip or torch.inf)
        total[:-1] /= excess.clamp(min=1)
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
        objective, size = self.course.objective, self.data.batch_size
        with self._visiting(0):
            for pieces in (self._moved(crops[i : i + size]) for i in range(0, len(crops), size)):
                total[0] += (loss := objective(self.model, pieces).sum())
                if known := [piece for piece in pieces if piece.stems is not None]:
                    total[1] -= (
                        loss if isinstance(objective, SiSdr) else SiSdr()(self.model, known).sum()
                    )
                    total[2] += len(known)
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
        self.history = list(state["history"])
        self.best = state["best"]
        self.skipped = state["skipped"]

    def best_row(self) -> dict[str, Any]:
        """Of the lowest validation loss. It may be that of the untrained start."""
        if self.course.keep == "last":
            return self.history[-1]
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

    def _varied(self) -> Model:
        """A shallow copy, which shares the parameters."""
        model = copy.copy(self.model)
        chance = random.Random(f"{self.data.seed} vary {self.global_step}")
        for name, values in self.course.vary.items():
            setattr(model, name, chance.choice(values))
        return model if self.course.vary else self.model

    def _moved(self, crops: list[Crop]) -> list[Piece]:
        like, pieces = self._learning()[0], []
        for _, crop in crops:
            if isinstance(crop, InputError):
                raise crop
            stems = None if crop.stems is None else crop.stems.to(like)
            pieces.append(replace(crop, audio=crop.audio.to(like), stems=stems))
        return pieces

    @contextmanager
    def _visiting(self, step: int) -> Iterator[None]:
        """Seeds a step's work, and keeps its fault until all ranks can stop together."""
        torch.manual_seed((self.data.seed << 32) + step)
        try:
            yield
        except InputError as error:
            self._faults.append(str(error))

    def _summed(self, values: Tensor) -> Tensor:
        both = torch.cat([values, values.new_tensor([len(self._faults)])])
        both = self.trainer.strategy.reduce(both, reduce_op="sum")
        if both[-1]:
            raise InputError(gathered(self._faults)[0])
        return both[:-1]


def train(
    model: Model, data: CropModule, course: Course, trainer: Mapping[str, Any]
) -> GradientLearner:
    """Train, or resume from the checkpoint in ``course.output``, and write the best weights."""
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
                log.info("resuming after step %d", done)
            loop.fit(learner, data, ckpt_path=course.output / CHECKPOINT if state else None)
        if loop.is_global_zero:
            learner.write_results()
    return learner
