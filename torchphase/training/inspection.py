"""What a run's loggers get beyond its curves: the settings, the start, sounds and piano rolls."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import lightning
import torch
from lightning.pytorch.loggers import Logger
from torch import Tensor

from torchphase.data import Piece
from torchphase.io.results import dotted
from torchphase.models import Model
from torchphase.score import Notes
from torchphase.training.learner import Learner

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_CROPS = 2


class Inspection(lightning.Callback):
    """Each logger gets what it can take: sounds and figures go by TensorBoard's or W&B's calls."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        self.settings = {k: v if isinstance(v, int | float) else str(v) for k, v in dotted(config)}
        self._crops_seen = 0

    def on_fit_start(self, trainer: lightning.Trainer, learner: Any) -> None:
        for logger in trainer.loggers:
            logger.log_hyperparams(self.settings)

    def on_sanity_check_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        """Lightning logs nothing of this validation, which is that of the untrained model."""
        start = {k: v for k, v in learner.history[0].items() if k[:4] == "val_" and v is not None}
        for logger in trainer.loggers if not trainer.global_step else ():
            logger.log_metrics(start, step=0)

    def on_validation_epoch_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        """Lightning would log these figures a step before the one that losses.csv gives them."""
        self._crops_seen = 0
        if trainer.loggers and isinstance(learner, Learner):
            learner.log("step", float(trainer.global_step), batch_size=1)

    def on_validation_batch_end(
        self,
        trainer: lightning.Trainer,
        learner: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not (trainer.is_global_zero and isinstance(learner, Learner) and outputs):
            return
        loggers = list(filter(_takes_media, trainer.loggers))
        first = self._crops_seen
        self._crops_seen += len(batch)
        for number, piece in enumerate(batch[: max(0, SHOWN_CROPS - first) * bool(loggers)], first):
            sounds = dict(_sounds(learner.model, piece, with_truth=not trainer.global_step))
            peak = max(1.0, float(piece.audio.abs().max()))
            roll = _piano_roll(learner.model, piece)
            for logger in loggers:
                for name, audio in sounds.items():
                    mono = (audio.mean(0).float().cpu() / peak).clamp(-1, 1)
                    tag = f"crop_{number}/{name}"
                    _log_audio(logger, tag, mono, piece.sample_rate, trainer.global_step)
                _log_figure(logger, f"crop_{number}/notes", roll, trainer.global_step)


def _takes_media(logger: Logger) -> bool:
    return hasattr(logger, "log_image") or hasattr(_writer(logger), "add_figure")


def _writer(logger: Logger) -> Any:
    return getattr(logger, "experiment", None)


def _log_audio(logger: Any, tag: str, audio: Tensor, sample_rate: int, step: int) -> None:
    if hasattr(logger, "log_audio"):
        logger.log_audio(tag, [audio.numpy()], step, sample_rate=[sample_rate])
    elif hasattr(_writer(logger), "add_audio"):
        logger.experiment.add_audio(tag, audio, step, sample_rate)


def _log_figure(logger: Any, tag: str, figure: "Figure", step: int) -> None:
    if hasattr(logger, "log_image"):
        logger.log_image(tag, [figure], step)
    else:
        logger.experiment.add_figure(tag, figure, step, close=False)


def _sounds(model: Model, piece: Piece, with_truth: bool) -> Iterator[tuple[str, Tensor]]:
    if with_truth:
        yield "mixture", piece.audio
        true = () if piece.stems is None else piece.stems
        yield from ((f"{part}/true", s) for part, s in zip(piece.notes.parts, true, strict=False))
    if model.supports("separate"):
        result = model.separate(piece.audio, piece.sample_rate, piece.notes)
        yield from zip(
            result.parts or map(str, range(len(result.stems))), result.stems, strict=True
        )


def _piano_roll(model: Model, piece: Piece) -> "Figure":
    """The true notes by part, under those that the model hears if it transcribes."""
    from matplotlib.figure import Figure  # slow to import

    figure = Figure(figsize=(8, 3.5), layout="constrained")
    axes = figure.subplots()

    def draw(notes: Notes, **style: Any) -> None:
        axes.hlines(notes.pitch.tolist(), notes.onset.tolist(), notes.offset.tolist(), **style)

    for index, part in enumerate(piece.notes.parts):
        own = piece.notes[piece.notes.part == index]
        draw(own, color=f"C{index}", linewidth=6, alpha=0.5, label=part.replace("$", r"\$"))
    if model.supports("transcribe"):
        with torch.no_grad():
            heard = model.transcribe(piece.audio, piece.sample_rate).notes
        draw(heard, color="black", linewidth=1.5, label="heard")
    seconds = piece.audio.shape[-1] / piece.sample_rate
    axes.set(xlabel="time (s)", ylabel="pitch (MIDI)", xlim=(0, seconds))
    axes.locator_params("y", integer=True)
    figure.legend(loc="outside right upper", frameon=False)
    return figure
