"""How a command, or one job of a sweep, ended."""

import math
from pathlib import Path
from typing import NamedTuple

FAILURE = "error.txt"


class Outcome(NamedTuple):
    """The exit status, and the figure that a sweeper optimises."""

    status: int = 0
    figure: float = math.nan


class JobFailed(Exception):
    """From a launcher's process to the command's own: ``(status, sweep's folder)``."""

    @classmethod
    def leaving(cls, message: str, status: int, job: Path, sweep: Path) -> "JobFailed":
        """Hydra passes on only a sweep's first exception, so each job writes its message."""
        from torchphase.io import ownership  # slow to import

        with ownership.writing(job / FAILURE) as scratch:
            scratch.write_text(f"{message}\n", "utf-8", "backslashreplace")
        return cls(status, str(sweep))

    def messages(self) -> list[str]:
        files = sorted(Path(self.args[1]).glob(f"*/{FAILURE}"))
        return [f"job {file.parent.name}: {file.read_text('utf-8').strip()}" for file in files]
