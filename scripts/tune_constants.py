"""Train the constants of ``complex_basis`` through its solver, for the SI-SDR of its stems.

It uses Bach10 pieces 1, 2 and 4 and chords from tones/, with reverberation, wrong note times,
other balances and registers, and missing parts mixed in. Pieces 3 and 5 and the guitar are never
seen. The result is written as JSON, to be copied into models/complex_basis/constants.py.
"""

import argparse
import json
import math
import random
from dataclasses import asdict, replace
from pathlib import Path

import lightning
import material
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio as si_sdr

from torchphase.data import Bach10, Piece, Synthetic
from torchphase.models import ComplexBasis, Dictionary, learn_dictionary
from torchphase.models.complex_basis.constants import Constants

TUNING_PIECES = (1, 2, 4)
SECONDS = 9.0
Example = tuple[Piece, Dictionary | None, int]


class Examples(Dataset):
    """A piece, perhaps a dictionary of the other pieces, and a number of iterations."""

    def __init__(self, count: int, seed: int, model: ComplexBasis) -> None:
        self.count, self.seed, self.iterations = count, seed, model.iterations
        self.pieces = list(Bach10(material.data_root() / "bach10", TUNING_PIECES))
        with torch.no_grad():
            measured = [model.measure(p.audio, p.sample_rate, p.notes) for p in self.pieces]
        self.dictionaries = [
            learn_dictionary(measured[:i] + measured[i + 1 :]) for i in range(len(measured))
        ]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Example:
        seed = 1000 + self.seed * 100_000 + index
        chance, dictionary = random.Random(seed), None
        if index % 16 == 15:
            piece = Synthetic(1, 8, seed=seed)[0]
        elif index % 4 == 3:
            piece = material.chords(seed, with_piano=chance.random() < 0.7)
        else:
            whole = self.pieces[index % 4]
            start = chance.uniform(0, whole.audio.shape[-1] / whole.sample_rate - SECONDS)
            piece = material.excerpt(whole, start, SECONDS)
            dictionary = self.dictionaries[index % 4] if chance.random() < 0.25 else None
        if chance.random() < 0.4:
            piece = material.unbalanced(piece, seed, 10)
        if dictionary is None and chance.random() < 0.25:
            piece = material.transposed(piece, chance.randint(-7, 17))
        if chance.random() < (0.4 if index % 4 == 3 else 0.12):
            piece = material.reverberated(piece, seed, decay=chance.uniform(0.4, 1.4))
        if chance.random() < 0.4:
            piece = replace(piece, notes=material.jittered(piece.notes, seed, 0.06))
        if chance.random() < 0.08:
            missing = chance.randrange(len(piece.notes.parts))
            piece = replace(piece, notes=piece.notes[piece.notes.part != missing])
        return piece, dictionary, self.iterations + chance.choice((0, 0, 0, 0, 1, 4))


class Tuner(lightning.LightningModule):
    """All constants are positive, so their logarithms are trained."""

    def __init__(self, model: ComplexBasis, rate: float, output: Path) -> None:
        super().__init__()
        self.model, self.rate, self.output = model, rate, output
        start = asdict(model._constants)
        self.logs = nn.ParameterDict({k: torch.tensor(math.log(v)) for k, v in start.items()})

    def training_step(self, example: Example, index: int) -> Tensor:
        piece, dictionary, self.model.iterations = example
        self.model._constants = Constants(**{name: log.exp() for name, log in self.logs.items()})
        result = self.model.separate(
            piece.audio, piece.sample_rate, piece.notes, dictionary=dictionary
        )
        played = piece.notes.part.unique()
        return -si_sdr(result.stems[played], piece.stems[played]).mean()

    def transfer_batch_to_device(self, batch: Example, *_: object) -> Example:
        return batch

    def on_after_backward(self) -> None:
        for log in self.logs.values():
            if log.grad is not None:
                log.grad.nan_to_num_(0.0, 0.0, 0.0)

    def on_train_batch_end(self, *_: object) -> None:
        values = {name: float(f"{log.exp().item():.3g}") for name, log in self.logs.items()}
        self.output.write_text(json.dumps(values, indent=1))

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.Adam(self.logs.values(), self.rate, betas=(0.85, 0.98))
        steps = self.trainer.max_steps
        decay = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda n: min(1, 1.5 * (1 - n / steps))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--start", type=Path, help="an earlier output to go on from")
    parser.add_argument("--settings", type=json.loads, default={}, help="of the model, as JSON")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--rate", type=float, default=0.08)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    model = ComplexBasis(**arguments.settings)
    if arguments.start:
        model._constants = replace(model._constants, **json.loads(arguments.start.read_text()))
    examples = DataLoader(
        Examples(arguments.steps, arguments.seed, model), batch_size=None, collate_fn=tuple
    )
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_steps=arguments.steps,
        gradient_clip_val=1.0,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(Tuner(model, arguments.rate, arguments.output), examples)


if __name__ == "__main__":
    main()
