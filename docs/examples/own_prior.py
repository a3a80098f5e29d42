"""A prior of your own, trained from the command line

A prior tells the solver how fast each unknown may move. This one replaces the formula of
`FixedPrior` for how far partials may drift from lockstep by a layer that starts untrained.
`torchphase train` passes gradients to it through the solver. The script runs that command.
"""

import csv
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import torch

from torchphase.priors import FixedPrior


class OwnDrift(FixedPrior):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
        for parameter in self.layer.parameters():
            torch.nn.init.zeros_(parameter)

    def stiffness(self, number):
        return self.layer(number.log()[:, None]).exp()

    def forward(self, estimate):
        slots = estimate.slots  # `link` is 0 at the first frame of each note
        stiffness = slots.link[:, None, None] * self.stiffness(slots.number)
        usual = super().forward(estimate)
        return replace(usual, drift_stiffness=stiffness.expand_as(usual.drift_stiffness))


COMMAND = """torchphase train experiment=learn output=own-drift overwrite=true
    model/prior=fixed model.prior._target_=own_prior.OwnDrift freeze=[constants,prior.constants]
    optimizer.lr=0.5 scheduler.warmup=0 trainer.max_steps=15 epoch_steps=5"""

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    from torchphase import ComplexBasis, load_model

    importable = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    subprocess.run([sys.executable, "-m", *COMMAND.split()], env=importable, check=True)
    model = load_model("own-drift/weights.safetensors", model=ComplexBasis(prior=OwnDrift()))
    rows = csv.DictReader(Path("own-drift/losses.csv").read_text().splitlines())
    scores = {int(row["step"]): float(row["val_si_sdr"]) for row in rows}

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.plot(scores.keys(), scores.values(), "o-")
    left.set(title="Held-out chorales", xlabel="step", ylabel="SI-SDR (dB)")
    number = torch.arange(1.0, 13)
    right.bar(number, model.prior.stiffness(number).detach()[:, 0], log=True)
    right.set(title="What it learned", xlabel="partial", ylabel="drift stiffness")
    figure.savefig("own_prior.png")
