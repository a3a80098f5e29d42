"""How well the notes are heard, and what phase adds: the figures of docs/transcription.md."""

import statistics
from collections.abc import Sequence
from functools import partial

import lightning
import torch
from pytorch_optimizer import SOAP
from torch.utils.data import DataLoader

from scripts.helpers import material
from scripts.helpers.material import bach10
from scripts.helpers.measuring import run_sections
from torchphase import ComplexBasis, Notes
from torchphase.cli.instantiation import build
from torchphase.cli.printing import print_table
from torchphase.data import Piece, Stems
from torchphase.data.crops import Crops
from torchphase.evaluation.metrics import note_scores, piano_roll_f
from torchphase.training import Learner, TranscriptionLoss, trapezoid
from torchphase.transcription import LearnedTranscriber
from torchphase.transcription.features import PHASES

TRIAL_STEPS = 450
TRIAL_BATCH = 2
TRIAL_WIDTH = 48


def real_sets() -> dict[str, list[Piece]]:
    """Those that the shipped weights did not learn from."""
    ensembles = Stems(material.data_root() / "ensembles")
    sets = {"Bach10 3 and 5": bach10(), "ensembles": list(ensembles)}
    return {name: material.not_trained_on(pieces) for name, pieces in sets.items()}


def scores(model: ComplexBasis, piece: Piece, device: str) -> tuple[float, float, float]:
    """Frame F, note F, and the recall of notes that lie an octave above another."""
    with torch.no_grad():
        found = model.transcribe(piece.audio.to(device), piece.sample_rate).notes
        true = piece.notes
    octaves = true[true.seconds_with(_raised(true, 12)) > (true.offset - true.onset) / 2]
    heard = octaves.seconds_with(found).minimum(octaves.offset - octaves.onset).sum()
    recall = float(heard / (octaves.offset - octaves.onset).sum()) if len(octaves) else 1.0
    return piano_roll_f(found, true), note_scores(found, true)["note_f"], recall


def _raised(notes: Notes, semitones: int) -> Notes:
    return Notes(notes.onset, notes.offset, notes.pitch + semitones, notes.part, notes.parts)


def means(rows: Sequence[Sequence[float]]) -> list[float]:
    return [statistics.fmean(column) for column in zip(*rows, strict=True)]


def notes(device: str) -> None:
    """Frame F on a piano roll, and note F with onsets within 50 ms"""
    model = ComplexBasis()
    rows = {}
    for name, pieces in real_sets().items():
        own = {piece.name: scores(model, piece, device) for piece in pieces}
        rows |= own | {f"mean of {name}": means(list(own.values()))}
    rows["vocadito"] = scores(model, material.vocadito(), device)
    frame_f, note_f, _ = zip(*rows.values(), strict=True)
    print_table({"": list(rows), "frame F": frame_f, "note F": note_f}, decimals=3)


def phase(device: str) -> None:
    """Small networks, each trained briefly on the same crops of the recipe"""
    config = material.recipe()
    data = build("data", config["data"])
    changes = build("augmentation", config["augmentation"])
    crops = Crops(data, range(len(data)), changes, config["crop"], 16000, "phase")
    drawn = [crops[number] for number in range(TRIAL_STEPS * TRIAL_BATCH)]
    for seen in PHASES:
        model = ComplexBasis(transcriber=LearnedTranscriber(width=TRIAL_WIDTH, phase=seen))
        optimizer = partial(SOAP, lr=4e-3, weight_decay=0.0, precondition_frequency=20)
        scheduler = partial(trapezoid, steps=TRIAL_STEPS, warmup=30, decay=0.5)
        learner = Learner(model, TranscriptionLoss(), optimizer=optimizer, scheduler=scheduler)
        lightning.Trainer(
            accelerator=device,
            max_epochs=1,
            precision="bf16-mixed",
            gradient_clip_val=2,
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
        ).fit(learner, DataLoader(drawn, TRIAL_BATCH, collate_fn=list))
        for name, pieces in real_sets().items():
            figures = means([scores(model, piece, device) for piece in pieces])
            print(
                f"{seen}, {name}: frame F %.3f, note F %.3f, octaves %.3f" % tuple(figures),
                flush=True,
            )


if __name__ == "__main__":
    run_sections(__doc__, [notes, phase])
