"""Learning a dictionary with Lightning.

An epoch is one round of expectation and maximisation: every note is measured under the current
dictionary, and the sums of all processes give the next. No step depends on the order of the pieces.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchphase.data import Piece
from torchphase.data.module import Batch, CorpusModule
from torchphase.errors import InputError
from torchphase.inference.piece_loop import PieceLoop
from torchphase.inference.runner import Runner
from torchphase.inference.trainer import running
from torchphase.io import ownership, save_dictionary
from torchphase.io.audio import Recording
from torchphase.io.results import write_config
from torchphase.io.tables import write_table
from torchphase.models import Dictionary
from torchphase.priors.dictionary_learning import empty_statistics, estimate, mismatch, statistics
from torchphase.score import Notes
from torchphase.training.checkpoints import (
    CHECKPOINT,
    AtomicCheckpoints,
    add_state,
    state_to_resume,
)
from torchphase.training.curves import draw_curves

DICTIONARY = "dictionary.safetensors"
MOST_OVERLAP = 0.25
"""The share of its notes' time that may overlap in a recording for a model of one voice."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """One training run.

    Attributes:
        output: The folder for the dictionary, the checkpoint and the losses.
        stems: Whether to measure isolated stems where the data has them.
        refit: Whether the held-out pieces join the dictionary that is written.
        overwrite: Whether to start over where another run has left results.
        recipe: All that a checkpoint must share with this run to be resumed.
        config: The whole resolved config, to be kept with the results.
    """

    output: Path
    stems: bool
    refit: bool
    overwrite: bool
    recipe: Mapping[str, Any]
    config: Mapping[str, Any]


class DictionaryLearner(PieceLoop):
    """Logs ``train_loss`` and ``val_loss``: 1 − cosine similarity of notes and templates."""

    def __init__(self, runner: Runner, parts: list[str], plan: Plan, seed: int) -> None:
        super().__init__(runner, seed)
        self.parts = parts
        self.plan = plan
        self.automatic_optimization = False
        self.strict_loading = False  # a checkpoint of version 0.1 has none of the model's constants
        self.anchor = nn.Parameter(torch.zeros(()))  # DDP refuses a module without parameters
        self.sums = {stage: empty_statistics(len(parts)) for stage in ("train", "val")}
        self.history: list[dict[str, Any]] = []

    def configure_optimizers(self) -> None:
        return None

    def on_train_epoch_start(self) -> None:
        self.history.append({"epoch": len(self.history) + 1, "train_loss": None, "val_loss": None})
        self._start()

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        self.visit(batch, self._measure)
        if batch_idx + 1 == self.trainer.num_training_batches:  # validation comes next
            self._finish("train")
            self.runner.dictionary = estimate(self.sums["train"], self.parts)

    def on_validation_epoch_start(self) -> None:
        self._start()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.visit(batch, self._measure)

    def on_validation_epoch_end(self) -> None:
        self._finish("val")

    def on_train_epoch_end(self) -> None:
        if not len(self.learned()):
            raise InputError("no note could be measured: the recordings are silent at their notes")
        self.trainer.save_checkpoint(self.plan.output / CHECKPOINT, weights_only=False)
        if self.trainer.is_global_zero:
            write_config(self.plan.output, self.plan.config)
            with ownership.writing(self.plan.output / "losses.csv") as scratch:
                write_table(scratch, self.losses())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {"parts": self.parts, "sums": self.sums, "history": self.history}
        add_state(checkpoint, {"recipe": dict(self.plan.recipe), **state})

    def restore(self, state: Mapping[str, Any]) -> None:
        self.sums = dict(state["sums"])
        self.history = list(state["history"])
        self.runner.dictionary = estimate(self.sums["train"], self.parts)

    def learned(self) -> Dictionary:
        return estimate(self.sums["train"] + self.plan.refit * self.sums["val"], self.parts)

    def losses(self) -> dict[str, list]:
        return {key: [row[key] for row in self.history] for key in self.history[0]}

    def _start(self) -> None:
        self._sums = empty_statistics(len(self.parts))
        self._mismatch = torch.zeros(2).double()

    def _measure(self, piece: Piece) -> None:
        for audio, notes in self._sources(piece):
            for templates in self.runner.measure(Recording.of(audio, piece.sample_rate), notes):
                self._sums += statistics(templates, self.parts, self.runner.dictionary).cpu()
                self._mismatch += mismatch(templates, self.runner.dictionary).cpu()

    def _sources(self, piece: Piece) -> Iterator[tuple[Tensor, Notes]]:
        if self.plan.stems and piece.stems is not None:
            for index, stem in enumerate(piece.stems):
                yield stem, piece.notes[piece.notes.part == index]
        elif self.model.polyphonic or _overlap(piece.notes) <= MOST_OVERLAP:
            yield piece.audio, piece.notes
        else:
            raise InputError(
                f"has several notes at once, and {type(self.model).__name__} learns from one "
                "voice; model=complex_basis learns from mixtures"
            )

    def _finish(self, stage: str) -> None:
        self.raise_faults()
        self.sums[stage], (missed, weight) = (
            self.trainer.strategy.reduce(own.to(self.device), reduce_op="sum").cpu()
            for own in (self._sums, self._mismatch)
        )
        if weight > 0:
            self.history[-1][f"{stage}_loss"] = loss = float(missed / weight)
            self.log(f"{stage}_loss", loss, on_step=False, on_epoch=True, batch_size=1)


def train(
    runner: Runner, data: CorpusModule, plan: Plan, trainer: Mapping[str, Any]
) -> DictionaryLearner:
    """Train, or resume from the checkpoint in ``plan.output``, and write the dictionary."""
    learner = DictionaryLearner(runner, data.corpus.parts(), plan, data.seed)
    state = None if plan.overwrite else state_to_resume(plan.output, plan.recipe, [DICTIONARY])
    if state:
        learner.restore(state)
    fixed: dict[str, Any] = {
        "enable_checkpointing": False,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
        "plugins": [AtomicCheckpoints()],
    }
    fixed |= {"limit_val_batches": 1.0 if data.held_out else 0}
    with running({"logger": False, **trainer}, **fixed) as loop:
        if len(learner.history) < trainer["max_epochs"]:
            if state and loop.is_global_zero:
                log.info("resuming after epoch %d", len(learner.history))
            loop.fit(learner, data, ckpt_path=plan.output / CHECKPOINT if state else None)
        if loop.is_global_zero:
            with ownership.writing(plan.output / DICTIONARY) as scratch:
                save_dictionary(scratch, learner.learned())
            write_config(plan.output, plan.config)
            draw_curves(plan.output, learner.losses())
    return learner


def _overlap(notes: Notes) -> float:
    """The share of the notes' summed time in which an earlier note still sounds."""
    if len(notes) < 2:
        return 0.0
    until = torch.minimum(notes.offset.cummax(0).values[:-1], notes.offset[1:])
    return float((until - notes.onset[1:]).clamp(min=0).sum() / (notes.offset - notes.onset).sum())
