"""Lightning trainers from plain settings, which behave under SLURM and on SIGTERM."""

import logging
import os
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchphase.errors import InputError, NotFirstProcess, Terminated, check_number
from torchphase.inference.trainer_settings import checked_trainer

PATIENCE = timedelta(days=7)
"""How long a process that has finished its files waits for the others."""

STARTUP = 60.0
"""Seconds for which the first process to start waits for the others."""

Item = TypeVar("Item")

_NOISE = (
    ".*does not have many workers.*",
    ".*LeafSpec.*",
    "predict returned None.*",
    ".*configure_optimizers` returned `None`.*",
    ".*exists and is not empty.*",
    ".*GPU available but not used.*",
    ".*`srun` command is available.*",
    ".*sync_dist=True.*",
    ".*Be aware that when using `ckpt_path`.*",
    ".*resuming from a checkpoint that ended before the epoch.*",
    ".*dirpath has changed.*",
    ".*overridden `transfer_batch_to_device`.*",
    ".*in eval mode at the start of training.*",
)


@contextmanager
def running(
    settings: Mapping[str, Any], *, training: bool = False, **fixed: Any
) -> Iterator[lightning.Trainer]:
    """A trainer whose process group ends with the block, so that a sweep can start the next.

    Only the first process goes on after the block, to write and print what all have found. The
    others end in `NotFirstProcess`, even after an input error, which they must share through
    `gathered`: a launcher that saw them fail would end the first before it has reported.
    """
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    options = {
        "enable_model_summary": False,
        **checked_trainer(settings, training=training),
        **fixed,
    }
    options["inference_mode"] = False  # the autograd solvers build graphs while predicting
    options["callbacks"] = [*options.get("callbacks", ()), _OwnSignals()]
    check_number("trainer.startup", startup := options.pop("startup", STARTUP), 1)
    environment = dict(os.environ)
    strict = torch.are_deterministic_algorithms_enabled()
    with warnings.catch_warnings(), redirect_stdout(sys.stderr), TemporaryDirectory() as root:
        # Under SLURM, Lightning would resume from any hpc_ckpt file that lies in this folder.
        options["default_root_dir"] = Path(options.get("default_root_dir") or root, Path(root).name)
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        own = options.pop("plugins", [])
        trainer = _build(options | {"strategy": "auto", "plugins": [*own, LightningEnvironment()]})
        if trainer.num_devices * trainer.num_nodes > 1:
            launched = _started_by_slurm(trainer.num_devices * trainer.num_nodes)
            plugins = own if launched else [*own, LightningEnvironment()]
            trainer = _build(options | {"strategy": _Ddp(startup), "plugins": plugins})
        try:
            yield trainer
        except SystemExit as end:  # Lightning answers Ctrl-C with the status of a failure
            if isinstance(end.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        except Terminated:
            if trainer.strategy.launcher:
                trainer.strategy.launcher.kill(signal.SIGTERM)
                for process in getattr(trainer.strategy.launcher, "procs", ()):
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(20)
            raise
        except InputError:
            if trainer.is_global_zero or not torch.distributed.is_initialized():
                raise
        finally:
            first = trainer.is_global_zero
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()
            torch.use_deterministic_algorithms(strict)
            os.environ.clear()
            os.environ.update(environment)
    if not first:
        raise NotFirstProcess


def _started_by_slurm(processes: int) -> bool:
    """Whether srun has started them all. A job of one task starts the others itself."""
    tasks = int(os.environ.get("SLURM_NTASKS", "1")) if "SLURM_PROCID" in os.environ else 1
    if tasks not in (1, processes) and "TORCHELASTIC_RUN_ID" not in os.environ:
        raise InputError(
            f"SLURM runs {tasks} tasks, but trainer.devices and trainer.num_nodes make {processes}"
        )
    return tasks > 1 or "TORCHELASTIC_RUN_ID" in os.environ


def gathered(items: list[Item]) -> list[Item]:
    """The items of all processes, which must call this together."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return items
    lists = [items] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(lists, items)
    return [item for own in lists for item in own]


class _Ddp(DDPStrategy):
    """Waits a week for processes that work, but not for ones that never start."""

    def __init__(self, startup: float) -> None:
        super().__init__(timeout=PATIENCE)
        self._startup = startup

    def setup_distributed(self) -> None:
        self.set_world_ranks()
        assert self.cluster_environment is not None
        os.environ["MASTER_ADDR"] = self.cluster_environment.main_address
        os.environ["MASTER_PORT"] = str(self.cluster_environment.main_port)
        timeout = timedelta(seconds=self._startup)
        try:
            meeting = torch.distributed.rendezvous(
                "env://", self.global_rank, self.world_size, timeout=timeout
            )
            self._store = next(meeting)[0]  # it serves the process group too
        except RuntimeError as error:
            raise InputError(
                f"not all of the {self.world_size} processes came within {self._startup:g} s. "
                "Under SLURM, start them with srun; +trainer.startup=SECONDS waits longer"
            ) from error
        super().setup_distributed()


class _OwnSignals(lightning.Callback):
    """Puts the caller's handler of SIGTERM back: Lightning's ends a run as if it had finished."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def _restore(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if callable(self._handler) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    on_sanity_check_start = on_train_start = on_predict_start = _restore


def _build(options: Mapping[str, Any]) -> lightning.Trainer:
    try:
        return lightning.Trainer(**options)
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from error
