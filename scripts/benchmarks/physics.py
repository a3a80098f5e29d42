"""A masking network against a fresh learned prior, at equal cost of training: docs/results.md.

Both learn from the same crops, of the data of the shipped prior's last stage, with one optimiser.
Weights are kept in build/physics, and a run that is there is not repeated.
"""

import time
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch

from docs.examples.masking_network import MaskingNetwork
from scripts.benchmarks.separation import system
from scripts.helpers.material import bach10, ensembles, not_trained_on, recipe
from scripts.helpers.measuring import run_sections
from torchphase import ComplexBasis, Model, load_model
from torchphase.cli.instantiation import build
from torchphase.cli.printing import print_table
from torchphase.data.crops import CropModule
from torchphase.evaluation.intervals import bootstrap_interval
from torchphase.evaluation.metrics import si_sdr
from torchphase.inference.trainer import running
from torchphase.io import save_weights
from torchphase.priors import LearnedPrior
from torchphase.training import Learner, SiSdr

KEPT = Path("build/physics")
MODELS = {"masking": MaskingNetwork, "physics": lambda: ComplexBasis(prior=LearnedPrior())}
RATE = 0.005
WARMUP_STEPS = 10
DECAY = 0.5
CROP = 4.0
"""Seconds. It is shorter than the recipe's, since these runs have time for few steps."""


class Budget(lightning.Callback):
    """Ends a run after so many core-minutes, and lowers the rate to zero over the last of them."""

    def __init__(self, minutes: float) -> None:
        self.seconds = 60 * minutes
        self.started = 0.0

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.started = self.started or time.process_time()
        left = max(0, 1 - (time.process_time() - self.started) / self.seconds)
        factor = min(1, (trainer.global_step + 1) / WARMUP_STEPS, left / DECAY)
        trainer.optimizers[0].param_groups[0]["lr"] = RATE * factor
        trainer.should_stop = not left


def trained(name: str, minutes: int, device: str) -> Model:
    torch.manual_seed(0)
    model = MODELS[name]()
    path = KEPT / f"{name}-{minutes}.safetensors"
    if path.exists():
        return load_model(path, model=model)
    config = recipe("pretrained_wide")
    sizes = {key: config[key] for key in ("batch_size", "sample_rate", "epoch_steps")}
    corpus, augmentation = (build(key, config[key]) for key in ("data", "augmentation"))
    split = {"validation": 0, "validation_crops": 1, "seed": 0, "workers": 0}
    crops = CropModule(corpus, None, augmentation, crop=CROP, **sizes, **split)
    optimizer = partial(build, "optimizer", config["optimizer"])
    learner = Learner(model, SiSdr(ceiling=config["objective"]["ceiling"]), optimizer=optimizer)
    settings = {"accelerator": device, "max_epochs": -1, "gradient_clip_val": 1.0, "devices": 1}
    fixed = {"logger": False, "enable_checkpointing": False, "callbacks": [Budget(minutes)]}
    with running(settings, training=True, **fixed) as trainer:
        trainer.fit(learner, crops)
    print(f"{name} took {trainer.global_step} steps in {minutes} core-minutes", flush=True)
    KEPT.mkdir(parents=True, exist_ok=True)
    save_weights(path, model)
    return model


def compare(minutes: int, device: str) -> None:
    """On the pieces that neither learned from."""
    pieces = not_trained_on(ensembles() + bach10())
    scores = {}
    for name in MODELS:
        separate = system(trained(name, minutes, device).requires_grad_(False).eval(), device)
        scores[name] = [si_sdr(separate(p), p.stems).mean().item() for p in pieces]
    scores["difference"] = [ours - theirs for theirs, ours in zip(*scores.values(), strict=True)]
    rows = [*(piece.name[:28] for piece in pieces), "mean", "95 % from", "95 % to"]
    print_table({"piece": rows} | {k: [*v, *bootstrap_interval(v)] for k, v in scores.items()})


def short(device: str) -> None:
    """5 core-minutes"""
    compare(5, device)


def long(device: str) -> None:
    """30 core-minutes"""
    compare(30, device)


if __name__ == "__main__":
    run_sections(__doc__, [short, long])
