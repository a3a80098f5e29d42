"""How true the gradients are, and what they can teach: the figures of docs/gradients.md."""

import statistics
from functools import partial

import torch

from scripts.helpers import material
from scripts.helpers.derivatives import decoy_auc, slopes
from scripts.helpers.measuring import run_sections
from torchphase import Model, models
from torchphase.data import Piece, Synthetic

SEPARATORS = ("ComplexBasis", "NMF", "Periodic", "HarmonicAR", "SMethod")


def error(model: Model, piece: Piece, audio: torch.Tensor) -> torch.Tensor:
    stems = model.separate(audio, piece.sample_rate, piece.notes).stems
    return (stems[:1] - piece.stems[:1].to(audio)).square().sum()


def audio(device: str) -> None:
    """Correlation with central differences over 12 random directions, in float64"""
    pieces = Synthetic(1, 2, 8000)[0], material.excerpt(material.bach10()[2], 5, 1)
    for name in SEPARATORS:
        model = getattr(models, name)()
        pairs = [slopes(partial(error, model, p), p.audio.double().to(device)) for p in pieces]
        print(name, *(f"{torch.corrcoef(pair)[0, 1]:.4f}" for pair in pairs))


def decoys(device: str) -> None:
    """The AUC of true notes over as many decoys, after 30 steps of Adam on SI-SDR"""
    real = [material.excerpt(material.bach10()[i], t, 4) for i in (2, 4) for t in (4, 12)]
    for name, pieces in {"generated": list(Synthetic(4, 6, 8000)), "Bach10 3 and 5": real}.items():
        scores = [
            decoy_auc(models.ComplexBasis(), piece, seed) for seed, piece in enumerate(pieces)
        ]
        print(
            f"{name}: {statistics.fmean(scores):.3f}, from", *(f"{score:.2f}" for score in scores)
        )


if __name__ == "__main__":
    run_sections(__doc__, [audio, decoys])
