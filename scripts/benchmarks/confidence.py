"""The expected SI-SDR of stems.csv, and the pitches of performance.csv: docs/report.md."""

import numpy as np
import scipy.io
import torch
from scipy.stats import spearmanr
from torch import Tensor

from scripts.helpers import material
from scripts.helpers.material import TRAINED_ON, bach10, ensembles
from scripts.helpers.measuring import run_sections
from torchphase import ComplexBasis
from torchphase.data import Augmentation, Piece, Rendered
from torchphase.data.crops import Crops
from torchphase.evaluation.metrics import si_sdr
from torchphase.models.complex_basis.description import CALIBRATION, Description

SOUNDFONT = "/usr/share/sounds/sf2/FluidR3_GM.sf2"


def measured(pieces: list[Piece], device: str) -> tuple[Tensor, Tensor]:
    """For each stem, 1 and its cues; and its true SI-SDR."""
    cues = []
    scores = []
    for piece in pieces:
        result = ComplexBasis().separate(piece.audio.to(device), piece.sample_rate, piece.notes)
        fit = result.fit
        played = piece.notes.part.unique()
        found = Description(fit.bands, fit.slots, fit.state(), fit.frequency, [fit.notes]).cues()
        cues.append(found.cpu()[played])
        scores.append(si_sdr(result.stems.cpu(), piece.stems)[played])
    return torch.nn.functional.pad(torch.cat(cues), (1, 0), value=1.0).double(), torch.cat(scores)


def dry_and_in_rooms(pieces: list[Piece], rooms: list) -> list[Piece]:
    """Each piece as it is, and in one of the rooms in turn."""
    return pieces + [material.in_room(p, rooms[n % len(rooms)]) for n, p in enumerate(pieces)]


def calibrate(device: str) -> None:
    """CALIBRATION by least squares, on what the shipped weights may learn from"""
    real = [piece for piece in bach10() + ensembles() if piece.name.startswith(TRAINED_ON)]
    rooms = [path for path in material.responses() if path.stem.startswith(("rymer", "st_marg"))]
    changes = Augmentation(gain=3, room=0.4, stereo=0.3, noise=0.2, timing=0.025, double=0.1)
    crops = Crops(Rendered([SOUNDFONT]), [0], changes, 10, 16000, "calibration")
    cues, scores = measured(dry_and_in_rooms(real, rooms) + [crops[n] for n in range(30)], device)
    kept = scores.abs() < 30
    found = torch.linalg.lstsq(cues[kept], scores[kept]).solution
    print("CALIBRATION =", tuple(round(value, 3) for value in found.tolist()))


def expected(device: str) -> None:
    """On the stems of the other pieces, dry and in rooms"""
    others = material.not_trained_on(bach10() + ensembles())
    cues, scores = measured(dry_and_in_rooms(others, material.responses()), device)
    guess = cues @ torch.tensor(CALIBRATION).double()
    rank = spearmanr(guess, scores).statistic
    error = (guess - scores).abs().mean()
    print(f"{len(scores)} stems: rank correlation {rank:.2f}, {error:.1f} dB off on average")


def pitches(device: str) -> None:
    """Each note's median pitch in Bach10's mixtures, against that of its annotation"""
    errors = []
    for piece in bach10():
        path = next((material.data_root() / "bach10" / piece.name).glob("*-GTF0s.mat"))
        true = scipy.io.loadmat(path)["GTF0s"]
        time = 0.023 + 0.01 * np.arange(true.shape[1])
        found = ComplexBasis().analyze(piece.audio.to(device), piece.sample_rate, piece.notes)
        cents = found.tables["performance"]["cents"].tolist()
        for (onset, offset, pitch, part), own in zip(piece.notes, cents, strict=True):
            track = true[piece.notes.index(part), (time >= onset) & (time <= offset)]
            errors.append(abs(100 * (np.median(track[track > 0]) - pitch) - own))
    share = np.mean(np.array(errors) <= 5)
    middle = np.median(errors)
    print(f"{len(errors)} notes: {share:.1%} within 5 cents, and half within {middle:.1f}")


if __name__ == "__main__":
    run_sections(__doc__, [calibrate, expected, pitches])
