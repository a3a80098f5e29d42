"""Gradients beside finite differences, and the trial of decoy notes."""

from collections.abc import Callable
from dataclasses import replace

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor

from torchphase import Model, Notes
from torchphase.data import Piece
from torchphase.losses import si_sdr


def slopes(
    function: Callable[[Tensor], Tensor],
    point: Tensor,
    directions: int = 12,
    step: float = 1e-7,
    size: Tensor | None = None,
) -> Tensor:
    """``[2, directions]``: along random directions, by autograd and by central differences.

    Entries move by ``step`` times ``size``, by default their root mean square.
    """
    chance = torch.Generator().manual_seed(0)
    leaf = point.detach().clone().requires_grad_()
    (gradient,) = torch.autograd.grad(function(leaf), leaf)
    size = point.abs().square().mean().sqrt() if size is None else size
    rows = []
    with torch.no_grad():
        for _ in range(directions):
            move = size * torch.randn(point.shape, dtype=point.dtype, generator=chance)
            rise = function(point + step * move) - function(point - step * move)
            rows.append([(gradient.conj() * move).real.sum(), rise / (2 * step)])
    return torch.tensor(rows, dtype=torch.float64).T


def with_decoys(notes: Notes, seed: int) -> tuple[Notes, Tensor]:
    """Beside each note a false one of its part, up to an octave away, and which of all are true."""
    chance = torch.Generator().manual_seed(seed)
    count = (len(notes),)
    sign = 2 * torch.randint(2, count, generator=chance) - 1
    shift = sign * torch.randint(1, 13, count, generator=chance)
    both = Notes.concatenated([notes, replace(notes, pitch=notes.pitch + shift)])
    return both, torch.arange(len(both)) < len(notes)


def decoy_auc(model: Model, piece: Piece, seed: int = 0, steps: int = 30) -> float:
    """How well Adam on SI-SDR through ``separate`` ranks true notes above decoys, from 0.5 each."""
    assert piece.stems is not None
    notes, true = with_decoys(piece.notes, seed)
    odds = torch.zeros(len(notes), dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([odds], lr=0.1)
    for _ in range(steps):
        weighed = replace(notes, confidence=odds.sigmoid())
        stems = model.separate(piece.audio, piece.sample_rate, weighed).stems
        optimizer.zero_grad()
        (-si_sdr(stems.flatten(1), piece.stems.flatten(1)).mean()).backward()
        optimizer.step()
    return float(roc_auc_score(true, odds.detach()))
