"""Brings the files that Hydra writes for a sweep under the rule of `ownership`."""

from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback

SWEEP_FILES = ("multirun.yaml", "optimization_results.yaml")


class SweepFiles(Callback):
    def on_multirun_start(self, config: Any, **_: Any) -> None:
        from torchphase.io import ownership  # slow to import

        for name in SWEEP_FILES:
            ownership.remove(Path(config.hydra.sweep.dir, name))

    def on_multirun_end(self, config: Any, **_: Any) -> None:
        from torchphase.io import ownership

        for path in (Path(config.hydra.sweep.dir, name) for name in SWEEP_FILES):
            if path.is_file():
                ownership.adopt(path)
