"""What it costs to refuse absurd input beside a recording of 2 s: docs/formats.md."""

import multiprocessing
import resource
import sys
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from scripts.helpers.measuring import run_sections
from tests.cli.test_limits import ABSURD
from torchphase import ComplexBasis
from torchphase.cli.entry import main
from torchphase.cli.printing import print_table
from torchphase.io import save_audio, save_weights

LARGER = {
    "30 million elements": lambda: f"<score-partwise>{'<a/>' * 30_000_000}</score-partwise>",
    "a million notes": lambda: (
        "onset,offset,pitch\n" + "".join(f"{n / 1e6},2,{20 + n % 80}\n" for n in range(10**6))
    ),
}


def refusal(words: list[str]) -> tuple[float, float]:
    """This process's CPU seconds and peak MB, once that command line has been refused."""
    if main(words) != 2:
        raise SystemExit(f"{words} was not refused")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time(), peak / (1e6 if sys.platform == "darwin" else 1e3)


def absurd(device: str) -> None:
    """CPU seconds and MB beyond those of refusing an empty file of notes"""
    with TemporaryDirectory() as name:
        folder = Path(name)
        save_audio(take := folder / "take.wav", torch.arange(32_000).sin() / 2, 16_000)
        command = ["separate", f"input={take}", f"output={folder / 'out'}"]

        def cost(setting: str) -> tuple[float, float]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as fresh:
                return fresh.submit(refusal, [*command, setting]).result()

        def packed(text: str) -> str:
            with zipfile.ZipFile(folder / "notes.mxl", "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("score.xml", text)
            return f"notes={folder / 'notes.mxl'}"

        refusal([*command, packed("")])  # so that no fork has to import anything
        base = cost(packed(""))
        costs = {case: cost(packed(make())) for case, make in (ABSURD | LARGER).items()}
        save_weights(folder / "weights", ComplexBasis(iterations=10**9))
        costs["iterations"] = cost(f"weights={folder / 'weights'}")
    seconds = [taken - base[0] for taken, _ in costs.values()]
    megabytes = [peak - base[1] for _, peak in costs.values()]
    print_table({"input": list(costs), "seconds": seconds, "MB": megabytes}, decimals=1)


if __name__ == "__main__":
    run_sections(__doc__, [absurd])
