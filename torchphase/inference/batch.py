"""Many files through Lightning's prediction loop, each with an outcome of its own."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from torchphase.data.module import only
from torchphase.errors import InputError
from torchphase.inference.jobs import Job, Settings, prepare, run
from torchphase.inference.runner import Runner
from torchphase.inference.trainer import gathered, running

log = logging.getLogger(__name__)


@dataclass
class FileOutcome:
    """What became of one file. ``mendable`` tells a fault of the input from any other."""

    source: Path
    destination: Path
    status: Literal["done", "skipped", "failed"]
    seconds: float = 0.0
    message: str = ""
    mendable: bool = False


def run_batch(
    files: Mapping[Path, Path],
    settings: Settings,
    runner: Runner,
    trainer: Mapping[str, Any],
    workers: int,
) -> list[FileOutcome]:
    """Do each recording into its result folder. The outcomes are in the order of ``files``."""
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with running(trainer, **quiet) as loop:
        dataset = _Files(files, settings, loop.world_size)
        loader = DataLoader(
            dataset, batch_size=1, collate_fn=only, num_workers=min(workers, len(files) - 1)
        )
        predictor = _Predictor(runner, settings, [_size(source) for source in files])
        loop.predict(predictor, loader, return_predictions=False)
        by_source = {outcome.source: outcome for outcome in gathered(predictor.outcomes)}
    return [by_source[source] for source in files]


Item = tuple[int, Job | FileOutcome] | None


class _Files(Dataset[Item]):
    """Padded with None, because Lightning's sampler refuses to leave a process without items."""

    def __init__(self, files: Mapping[Path, Path], settings: Settings, processes: int) -> None:
        self.files, self.settings, self.processes = list(files.items()), settings, processes

    def __len__(self) -> int:
        return max(len(self.files), self.processes)

    def __getitem__(self, index: int) -> Item:
        if index >= len(self.files):
            return None
        source, destination = self.files[index]
        try:
            job = prepare(source, destination, self.settings)
        except Exception as error:
            return index, _failure(source, destination, error)
        return index, job or FileOutcome(source, destination, "skipped", message="already done")


class _Predictor(lightning.LightningModule):
    def __init__(self, runner: Runner, settings: Settings, sizes: list[int]) -> None:
        super().__init__()
        self.model: nn.Module = runner.model
        self.runner, self.settings, self.sizes = runner, settings, sizes
        self.outcomes: list[FileOutcome] = []

    def transfer_batch_to_device(
        self, batch: Item, device: torch.device, dataloader_idx: int
    ) -> Item:
        return batch  # chunks move one at a time

    def on_predict_start(self) -> None:
        self.runner.device = self.device
        self.bar = tqdm(
            desc=self.settings.command,
            total=sum(self.sizes[self.global_rank :: self.trainer.world_size]),
            bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left",
            disable=not self.trainer.is_global_zero,
            smoothing=0.05,
            mininterval=0.5,
        )

    def on_predict_end(self) -> None:
        self.bar.close()

    def predict_step(self, item: Item, batch_idx: int) -> None:
        if item is None:
            return
        index, job = item
        outcome = self._run(job, self.sizes[index]) if isinstance(job, Job) else job
        if not isinstance(job, Job):
            self.bar.total = max(self.bar.total - self.sizes[index], self.bar.n, 1)
        if outcome.status == "failed" and len(self.sizes) > 1:
            log.error("%s", outcome.message)
        self.outcomes.append(outcome)

    def _run(self, job: Job, size: int) -> FileOutcome:
        started, before = time.perf_counter(), self.bar.n

        def progress(share: float) -> None:
            self.bar.update(max(0, before + int(share * size) - self.bar.n))

        try:
            run(job, self.settings, self.runner, progress)
            outcome = FileOutcome(job.source, job.folder.path, "done")
        except Exception as error:
            outcome = _failure(job.source, job.folder.path, error)
        if outcome.status == "done" or len(self.sizes) > 1:
            progress(1.0)
        else:
            self.bar.leave = False
        outcome.seconds = time.perf_counter() - started
        return outcome


def _failure(source: Path, destination: Path, error: Exception) -> FileOutcome:
    """One file's failure, of whatever kind, must not end a night's batch."""
    if isinstance(error, InputError):
        return FileOutcome(source, destination, "failed", message=str(error), mendable=True)
    if isinstance(error, OSError):
        message = f"{source}: cannot write {destination} ({error.strerror or error})"
    else:
        log.error("%s: an unexpected error, which is a bug", source, exc_info=error)
        message = f"{source}: {type(error).__name__}: {error}"
    return FileOutcome(source, destination, "failed", message=message)


def _size(path: Path) -> int:
    """Bytes stand in for the work that a file will be."""
    return max(1, path.stat().st_size) if path.exists() else 1
