"""What 200 steps of gradient training gain and cost: docs/training.md."""

import csv
import sys
import tempfile
from pathlib import Path

from scripts.benchmarks.separation import mean_score, system
from scripts.helpers.material import data_root
from scripts.helpers.measuring import run_process, run_sections
from torchphase import ComplexBasis, load_model
from torchphase.data import Stems
from torchphase.priors import FixedPrior

STEPS = 200


def train(device: str, objective: str) -> None:
    root = data_root() / "ensembles" / "choir"
    with tempfile.TemporaryDirectory() as folder:
        words = [f"objective={objective}", "model/prior=learned", f"trainer.max_steps={STEPS}"]
        words += ["data=stems", f"data.root={root / 'quartet_1'}", f"output={folder}"]
        command = [sys.executable, "-m", "torchphase", "train", f"trainer.accelerator={device}"]
        _, peak = run_process(command + words)
        models = ComplexBasis(prior=FixedPrior()), load_model(Path(folder, "weights.safetensors"))
        with Path(folder, "losses.csv").open() as file:
            first, *_, last = (row["val_loss"] for row in csv.DictReader(file))
    before, after = (mean_score(system(m, device), Stems(root / "quartet_2")) for m in models)
    print(f"quartet_2: {before:.2f} dB fixed, {after:.2f} trained; val_loss {first} to {last}")
    print(f"{peak:.2f} GB at the peak")


def stems(device: str) -> None:
    """objective=si_sdr on choir/quartet_1"""
    train(device, "si_sdr")


def mixtures(device: str) -> None:
    """objective=likelihood on the same"""
    train(device, "likelihood")


if __name__ == "__main__":
    run_sections(__doc__, [stems, mixtures])
