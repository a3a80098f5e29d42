"""What gradient training lowers. An objective maps a model and crops to a loss for each."""

import zlib
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchphase.data import Piece
from torchphase.dsp import Stft
from torchphase.dsp.masks import random_patches
from torchphase.errors import InputError, blaming, check_number
from torchphase.losses import si_sdr
from torchphase.models import Model, Separation

AUDIBLE = 1e-3
"""A stem with less than this share of a crop's energy is not scored in it."""


class SiSdr(nn.Module):
    """The negative mean SI-SDR of the stems, in dB.

    Args:
        ceiling: dB that no stem can pass, so that easy ones leave the gradient to the others.
    """

    def __init__(self, *, ceiling: float = 30.0) -> None:
        super().__init__()
        check_number("ceiling", ceiling, 0, 100)
        self.ceiling = ceiling

    def forward(self, model: Model, pieces: Sequence[Piece]) -> Tensor:
        losses = {}
        for rate in dict.fromkeys(piece.sample_rate for piece in pieces):
            some = {i: piece for i, piece in enumerate(pieces) if piece.sample_rate == rate}
            audio, notes = [p.audio for p in some.values()], [p.notes for p in some.values()]
            for index, result in zip(some, model.separate_batch(audio, rate, notes), strict=True):
                with blaming(some[index].name):
                    losses[index] = self._loss(model, result, some[index])
        return torch.stack([losses[index] for index in range(len(pieces))])

    def _loss(self, model: Model, result: Separation, piece: Piece) -> Tensor:
        if piece.stems is None:
            raise InputError("has no true stems; objective=likelihood learns from mixtures")
        if result.parts != piece.notes.parts:
            raise InputError(f"{type(model).__name__} does not give one stem for each part")
        scored = piece.stems.square().sum((1, 2)) > AUDIBLE * piece.audio.square().sum()
        scored &= (piece.notes.part.bincount(minlength=len(scored)) > 0).to(scored.device)
        scores = si_sdr(result.stems.flatten(1), piece.stems.flatten(1), ceiling=self.ceiling)
        return -(scores * scored).sum() / scored.sum().clamp(min=1)


class HeldOutLikelihood(nn.Module):
    """The model's cost on patches of the spectrogram that its fit has not seen. It needs no stems.

    Args:
        share: Of the bins that are held out.
    """

    def __init__(self, *, share: float = 0.1) -> None:
        super().__init__()
        check_number("share", share, 0.001, 0.9)
        self.share = share

    def forward(self, model: Model, pieces: Sequence[Piece]) -> Tensor:
        return torch.stack([self._loss(model, piece) for piece in pieces])

    def _loss(self, model: Model, piece: Piece) -> Tensor:
        seed = zlib.crc32(piece.notes.onset.numpy().tobytes())  # the same on any rank

        def hide(spectrogram: Tensor, stft: Stft) -> Tensor:
            return random_patches(
                spectrogram, stft, self.share, torch.Generator().manual_seed(seed)
            )

        return model._held_out_cost(piece.audio, piece.sample_rate, piece.notes, hide)
