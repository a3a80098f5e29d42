"""What the benchmarks share: their command line, and clocks."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch

RELEASE = "f48ae26"
ROOT = Path(__file__).parents[2]

_PEAK_MEMORY = """
import resource, subprocess, sys
done = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(done.returncode)
"""


def run_sections(description: str | None, sections: Sequence[Callable[[str], None]]) -> None:
    """Call the sections that ``--only`` names, or all, with the ``--device``."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    print(
        f"{arguments.device}, {torch.get_num_threads()} threads of {os.cpu_count()} cores,", end=" "
    )
    print(f"torch {torch.__version__}")
    for name in arguments.only:
        print(f"\n# {name}. {by_name[name].__doc__ or ''}", flush=True)
        by_name[name](arguments.device)


def best_seconds(calls: Sequence[Callable[[], object]], *, repeats: int = 5) -> list[float]:
    """Each call's shortest time. They take turns, so that a busy machine slows all alike."""

    def timed(call: Callable[[], object]) -> float:
        started = time.perf_counter()
        call()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter() - started

    rounds = [[timed(call) for call in calls] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


@contextmanager
def released() -> Iterator[Path]:
    """A checkout of the release that times are compared with."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield Path(folder)


def inside(checkout: Path) -> dict:
    """Options for `subprocess`, by which a process imports torchphase from there."""
    return {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout)}}


def run_process(
    command: Sequence[str], *, status: int = 0, checkout: Path = ROOT
) -> tuple[float, float]:
    """Seconds, and the peak resident GB of the command's largest process. It must exit so."""
    started = time.perf_counter()
    # A small go-between starts it, because a child's peak begins at its parent's size.
    done = subprocess.run(
        [sys.executable, "-c", _PEAK_MEMORY, *command], capture_output=True, **inside(checkout)
    )
    if done.returncode != status:
        raise SystemExit(done.stderr.decode())
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - started, int(done.stdout) * unit / 1e9
