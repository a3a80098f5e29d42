"""``demo``: a generated chorale, separated by the real command without its notes and with them."""

from pathlib import Path

import torch
from torch import Tensor

from torchphase.cli import inference
from torchphase.cli.instantiation import Config, output_of
from torchphase.cli.outcome import Outcome
from torchphase.cli.printing import print_table
from torchphase.data import Piece, Synthetic
from torchphase.errors import InputError
from torchphase.evaluation.metrics import si_sdr, wiener_oracle
from torchphase.io import load_audio, ownership, save_audio, save_notes
from torchphase.models import NMF
from torchphase.report.comparison import comparison_figure

NAME = "demo"
WITHOUT_NOTES = "without-notes"
SHOWN_PART = "soprano"


def run(command: str, config: Config) -> Outcome:
    output = output_of(config)
    piece = Synthetic(1, seed=config["seed"])[0]
    assert piece.stems is not None
    recording, notes = _write_inputs(piece, output, config["overwrite"])
    print(f"Made a synthetic four-voice chorale: {recording}")
    parts = piece.notes.parts
    rate = piece.sample_rate

    def separated(folder: Path, **given: str) -> Tensor:
        paths = {"input": recording.as_posix(), "output": folder.as_posix()}
        inference.run("separate", config | paths | given)
        return torch.stack([load_audio(folder / NAME / f"{part}.wav")[0] for part in parts])

    print("Separating it from the recording alone, as four singers")
    heard = separated(output / WITHOUT_NOTES, ensemble="satb")
    print("Separating it with its notes")
    stems = {
        "with notes": separated(output, notes=notes.as_posix()),
        "without notes": heard,
        "NMF with notes": NMF().separate(piece.audio, rate, piece.notes).stems,
        "oracle mask": wiener_oracle(piece.audio, piece.stems, rate),
        "mixture": piece.audio.expand_as(piece.stems),
    }
    scores = {name: si_sdr(estimate, piece.stems) for name, estimate in stems.items()}
    columns = {name: [*row.tolist(), row.mean().item()] for name, row in scores.items()}
    print_table({"SI-SDR (dB)": [*parts, "mean"], **columns})
    shown = {"torchphase": stems["with notes"], "NMF": stems["NMF with notes"]}
    with ownership.writing(output / f"{NAME}.png") as scratch:
        scratch.write_bytes(comparison_figure(piece, shown, SHOWN_PART))
    print(f"Look at {output / f'{NAME}.png'}, and listen in {output / NAME / 'report.html'}")
    return Outcome()


def _write_inputs(piece: Piece, output: Path, overwrite: bool) -> tuple[Path, Path]:
    """An earlier demo's files are used again, and anyone else's are left alone."""
    recording = output / f"{NAME}.wav"
    notes = output / f"{NAME}.csv"
    same = recording.exists() and not overwrite and load_audio(recording)[0].equal(piece.audio)
    for path in () if overwrite or same else (recording, notes, output / f"{NAME}.png"):
        if path.exists():
            raise InputError(f"{path}: is there already; give overwrite=true or another output")
    if not same:
        with ownership.writing(recording) as scratch:
            save_audio(scratch, piece.audio, piece.sample_rate)
    if not (same and notes.exists()):
        with ownership.writing(notes) as scratch:
            save_notes(scratch, piece.notes)
    return recording, notes
