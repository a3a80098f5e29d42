"""What it costs to refuse absurd input beside a recording of 2 s: docs/formats.md."""

import sys
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from scripts.helpers.measuring import run_process, run_sections
from tests.cli.test_limits import ABSURD
from torchphase import ComplexBasis
from torchphase.cli.printing import print_table
from torchphase.io import save_audio, save_weights

LARGER = {
    "30 million elements": lambda: f"<score-partwise>{'<a/>' * 30_000_000}</score-partwise>",
    "a million notes": lambda: (
        "onset,offset,pitch\n" + "".join(f"{n / 1e6},2,{20 + n % 80}\n" for n in range(10**6))
    ),
}


def absurd(device: str) -> None:
    """Seconds and MB beyond those of refusing an empty file of notes"""
    with TemporaryDirectory() as name:
        folder = Path(name)
        save_audio(take := folder / "take.wav", torch.arange(32_000).sin() / 2, 16_000)
        command = [sys.executable, "cmd/separate.py", f"input={take}", f"output={folder / 'out'}"]

        def cost(setting: str) -> tuple[float, float]:
            return min(run_process([*command, setting], status=2) for _ in range(3))

        def packed(text: str) -> str:
            with zipfile.ZipFile(folder / "notes.mxl", "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("score.xml", text)
            return f"notes={folder / 'notes.mxl'}"

        base = cost(packed(""))
        costs = {case: cost(packed(make())) for case, make in (ABSURD | LARGER).items()}
        save_weights(folder / "weights", ComplexBasis(iterations=10**9))
        costs["iterations"] = cost(f"weights={folder / 'weights'}")
    seconds = [taken - base[0] for taken, _ in costs.values()]
    megabytes = [1000 * (peak - base[1]) for _, peak in costs.values()]
    print_table({"input": list(costs), "seconds": seconds, "MB": megabytes}, decimals=1)


if __name__ == "__main__":
    run_sections(__doc__, [absurd])
