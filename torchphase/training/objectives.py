"""What gradient training lowers. An objective maps a model and a crop to a scalar."""

import torch
from torch import Tensor, nn

from torchphase.data import Piece
from torchphase.dsp import Stft
from torchphase.dsp.masks import random_patches
from torchphase.errors import InputError, check_number
from torchphase.losses import si_sdr
from torchphase.models import Model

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

    def forward(self, model: Model, piece: Piece) -> Tensor:
        if piece.stems is None:
            raise InputError("has no true stems; objective=likelihood learns from mixtures")
        result = model.separate(piece.audio, piece.sample_rate, piece.notes)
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

    def forward(self, model: Model, piece: Piece) -> Tensor:
        seed = int(torch.randint(2**62, ()))

        def hide(spectrogram: Tensor, stft: Stft) -> Tensor:
            return random_patches(
                spectrogram, stft, self.share, torch.Generator().manual_seed(seed)
            )

        return model._held_out_cost(piece.audio, piece.sample_rate, piece.notes, hide)
