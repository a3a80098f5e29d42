"""The Lightning module that trains any model for any objective."""

import copy
import logging
import math
import random
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchphase.data import Piece
from torchphase.data.crops import Crop
from torchphase.errors import InputError
from torchphase.evaluation.piece_scores import mean_of
from torchphase.gradients import truncated_gradients
from torchphase.inference.trainer import gathered
from torchphase.models import Model
from torchphase.training.checkpoints import KEY, add_state
from torchphase.training.objectives import Figures, Objective

Label = tuple[str, str]
"""A crop's piece, and its own fingerprint."""

log = logging.getLogger(__name__)


class Learner(lightning.LightningModule):
    """Trains the parameters that require a gradient, on batches that are lists of `Piece`.

    It logs ``train_loss``, ``skipped_steps``, each validation figure as ``val_<name>``, and as
    ``val_gain`` how far the objective's main figure has risen. A step whose gradient is not finite
    is skipped. Clipping, accumulation, mixed precision and checkpoints are the trainer's.

    Args:
        model: If it is wholly frozen, as a new one is, all that the objective trains is unfrozen.
        objective: What to run, what to minimise and what validation reports.
        optimizer: Makes one from the parameters. The default is Adam.
        scheduler: Makes one from that, which is stepped after each step.
        vary: Values of the model's settings, of which each step takes one at random.
        exact_gradients: Whether to do without `truncated_gradients`.
        seed: Of those draws, and of torch's generator in each step.

    Attributes:
        history: A row for each validation, with its ``step``.
        by_piece: For the last validation and the best, by step: each piece's figures.
        skipped: How many steps were skipped.

    Examples:
        >>> import lightning
        >>> from torch.utils.data import DataLoader
        >>> from torchphase.data import Synthetic
        >>> from torchphase.models import NMF
        >>> from torchphase.training import Learner, SiSdr
        >>> pieces = DataLoader(Synthetic(2, chords=3, sample_rate=8000), collate_fn=list)
        >>> quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)
        >>> learner = Learner(NMF(), SiSdr())
        >>> lightning.Trainer(max_epochs=2, accelerator="cpu", **quiet).fit(learner, pieces, pieces)
        >>> [row["step"] for row in learner.history]
        [0, 2, 4]
    """

    def __init__(
        self,
        model: Model,
        objective: Objective,
        *,
        optimizer: Callable[[list[nn.Parameter]], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], Any] | None = None,
        vary: Mapping[str, Sequence[Any]] | None = None,
        exact_gradients: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        frozen = not any(parameter.requires_grad for parameter in model.parameters())
        trained = (objective := as_objective(objective)).trained(model)
        if frozen:
            trained.requires_grad_(True)
        self.model = model
        self.objective = objective
        self.vary = vary or {}
        self.seed = seed
        self.make_optimizer = optimizer or partial(torch.optim.Adam, lr=0.006, betas=(0.9, 0.98))
        self.make_scheduler = scheduler
        self.exact_gradients = exact_gradients
        self.history: list[dict[str, Any]] = []
        self.by_piece: dict[int, dict[str, Any]] = {}
        self.skipped = 0
        self._losses: list[Tensor] = []
        self._validated: list[tuple[list[Label], Figures]] = []
        self._faults: list[str] = []
        self._reached: Tensor | None = None

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer(list(self._learning().values()))
        if self.make_scheduler is None:
            return optimizer
        return [optimizer], [{"scheduler": self.make_scheduler(optimizer), "interval": "step"}]

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Notes stay on the CPU."""

        def moved(piece: Piece) -> Piece:
            stems = None if piece.stems is None else piece.stems.to(device)
            return replace(piece, audio=piece.audio.to(device), stems=stems)

        return [moved(crop) if isinstance(crop, Piece) else crop for crop in batch]

    def training_step(self, crops: list[Crop], batch_idx: int) -> Tensor:
        # Every parameter takes part, so that DDP allows a rank no crop and a parameter no use.
        total = 0 * torch.stack([each.flatten()[0] for each in self._learning().values()]).sum()
        gradients = nullcontext() if self.exact_gradients else truncated_gradients()
        with self._visiting(self.global_step), gradients:
            if crops:
                total = total + self.objective(self._varied(), _pieces(crops)).sum()
        loss = total / self._mean_count(len(crops))
        self._losses.append(loss.detach())
        self.log("train_loss", loss, prog_bar=True, sync_dist=True, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        norms = torch.stack(
            [p.grad.norm() for p in self._learning().values() if p.grad is not None]
        )
        self._reached = (norms != 0) if self._reached is None else self._reached | (norms != 0)
        if not norms.norm().isfinite():
            self.skipped += 1
            self.zero_grad()  # an optimiser passes over parameters without a gradient
        self.log("skipped_steps", float(self.skipped), batch_size=1)

    def validation_step(self, crops: list[Crop], batch_idx: int) -> Figures:
        figures: Figures = {}
        with self._visiting(0):
            if crops:
                figures = self.objective.validate(self.model, _pieces(crops))
        labels = [(crop.name, crop.fingerprint()) for crop in crops if isinstance(crop, Piece)]
        self._validated.append((labels, figures))
        return figures

    def on_validation_epoch_end(self) -> None:
        self._mean_count(0)
        validated = gathered(self._validated)
        self._validated = []
        batches = [figures for _, figures in validated]
        names = dict.fromkeys(name for figures in batches for name in figures)
        row = {f"val_{n}": _mean([v for b in batches for v in b.get(n, ())]) for n in names}
        if not self.history or self.history[-1]["step"] < self.global_step:
            first = {"step": self.global_step, "train_loss": self._mean_loss()}
            self.history.append(first | row | {"skipped_steps": self.skipped})
            best = best_row(self.history)["step"]
            self.by_piece = {step: one for step, one in self.by_piece.items() if step == best}
            self.by_piece[self.global_step] = _by_piece(validated)
        main = f"val_{self.objective.figure}"
        if (now := row.get(main)) is not None and self.history[0].get(main) is not None:
            row["val_gain"] = now - self.history[0][main]
        known = {name: value for name, value in row.items() if value is not None}
        self.log_dict(known, prog_bar=True, batch_size=1)

    def on_train_end(self) -> None:
        if self._reached is not None and self.trainer.is_global_zero:
            parts = [name.split(".")[0] for name in self._learning()]
            reached = {p for p, flag in zip(parts, self._reached.tolist(), strict=True) if flag}
            for part in sorted(set(parts) - reached):
                advice = "; objective=transcription or end_to_end trains it" * (
                    part == "transcriber"
                )
                log.warning("the model's %s got no gradient from this objective%s", part, advice)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {"history": self.history, "by_piece": self.by_piece, "skipped": self.skipped}
        add_state(checkpoint, checkpoint.get(KEY, {}) | state)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.restore(checkpoint[KEY])
        # Release f48ae26 stepped its optimiser by hand, which Lightning counts elsewhere.
        loop = checkpoint["loops"]["fit_loop"]
        key = "epoch_loop.{}_optimization.optim_{}progress"
        by_hand = loop[key.format("manual", "step_")]
        if by_hand["total"]["completed"]:
            loop[key.format("automatic", "")]["optimizer"]["step"] = copy.deepcopy(by_hand)
            by_hand["total"]["completed"] = 0

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take up the history in a checkpoint's ``torchphase`` entry."""
        self.history = list(state["history"])
        self.skipped = state["skipped"]
        self.by_piece = dict(state.get("by_piece", {}))

    def losses(self) -> dict[str, list]:
        """`history` as columns."""
        return {key: [row.get(key) for row in self.history] for key in self.history[0]}

    def _learning(self) -> dict[str, nn.Parameter]:
        named = (*self.model.named_parameters(), *self.objective.named_parameters("objective"))
        return {name: parameter for name, parameter in named if parameter.requires_grad}

    def _varied(self) -> Model:
        """A shallow copy, which shares the parameters."""
        model = copy.copy(self.model)
        chance = random.Random(f"{self.seed} vary {self.global_step}")
        for name, values in self.vary.items():
            setattr(model, name, chance.choice(values))
        return model if self.vary else self.model

    @contextmanager
    def _visiting(self, step: int) -> Iterator[None]:
        """Seeds a step's work, and keeps its fault until all ranks can stop together."""
        torch.manual_seed((self.seed << 32) + step)
        try:
            yield
        except InputError as error:
            self._faults.append(str(error))

    def _mean_count(self, count: int) -> float:
        """Over the ranks, which must call this together. It raises the fault of any."""
        mean = float(count)
        faults = float(len(self._faults))
        if self.trainer.world_size > 1:
            both = torch.tensor([mean, faults], device=self.device)
            mean, faults = self.trainer.strategy.reduce(both, reduce_op="mean").tolist()
        if faults:
            raise InputError(gathered(self._faults)[0])
        return mean

    def _mean_loss(self) -> float | None:
        """Of the steps since the last validation."""
        losses = self._losses
        self._losses = []
        if not losses:
            return None
        each = self.trainer.strategy.reduce(torch.stack(losses), reduce_op="mean")
        return _mean(each[each.isfinite()].tolist())


def best_row(history: list[dict[str, Any]]) -> dict[str, Any]:
    """That of the lowest validation loss, which may be the untrained start's."""
    losses = [row.get("val_loss") for row in history]
    known = [math.inf if loss is None or math.isnan(loss) else loss for loss in losses]
    return history[known.index(min(known))]


def _by_piece(validated: list[tuple[list[Label], Figures]]) -> dict[str, Any]:
    """The mean figures of each piece's crops, in the form that ``evaluate`` gives its pieces."""
    crops: dict[str, list[tuple[str, dict[str, float]]]] = {}
    for labels, figures in validated:
        whole = {name: values for name, values in figures.items() if len(values) == len(labels)}
        for place, (piece, fingerprint) in enumerate(labels):
            own = {name: v[place] for name, v in whole.items() if math.isfinite(v[place])}
            crops.setdefault(piece, []).append((fingerprint, own))
    return {
        piece: {
            "overall": {"model": mean_of(figures for _, figures in own)},
            "fingerprint": " ".join(sorted(fingerprint for fingerprint, _ in own)),
        }
        for piece, own in sorted(crops.items())
    }


def as_objective(module: nn.Module) -> Objective:
    """Any module that maps a model and pieces to losses serves as an objective."""
    return module if isinstance(module, Objective) else _Plain(module)


class _Plain(Objective):
    def __init__(self, losses: Callable[[Model, Sequence[Piece]], Tensor]) -> None:
        super().__init__()
        vars(self)["losses"] = losses  # not as a child: its checkpoints have none of its tensors

    def forward(self, model: Model, pieces: Sequence[Piece]) -> Tensor:
        return vars(self)["losses"](model, pieces)


def _pieces(crops: list[Crop]) -> list[Piece]:
    for crop in crops:
        if isinstance(crop, InputError):
            raise crop
    return [crop for crop in crops if isinstance(crop, Piece)]


def _mean(values: list[float]) -> float | None:
    return statistics.fmean(values) if values else None
