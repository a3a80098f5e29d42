"""What gradient training runs, what it minimises, and what validation reports."""

import zlib
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchphase.data import Piece
from torchphase.dsp import Stft
from torchphase.dsp.masks import random_patches
from torchphase.errors import InputError, blaming, check_choice, check_number
from torchphase.evaluation.metrics import note_scores, piano_roll_f
from torchphase.losses import si_sdr
from torchphase.models import Model, Separation
from torchphase.optim.precision import full_precision
from torchphase.score import Notes
from torchphase.transcription import Transcriber
from torchphase.transcription.base import notes_of

AUDIBLE = 1e-3
"""A stem with less than this share of a crop's energy is not scored in it."""


SEMITONES_PER_SECOND = 4.0
"""How a gap in time counts against one in pitch, in finding the true note that is nearest."""

Figures = dict[str, list[float]]


class Objective(nn.Module):
    """A task to train a model for. A subclass gives `forward`.

    Attributes:
        figure: The validation figure that ``train`` returns to a sweeper, if there is one.
        needs_notes: Whether a note must sound in every crop.

    Examples:
        >>> import torch
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.training import Objective
        >>> class SmallResidual(Objective):
        ...     def forward(self, model, pieces):
        ...         results = [model.separate(p.audio, p.sample_rate, p.notes) for p in pieces]
        ...         return torch.stack([result.residual.norm() for result in results])
        >>> pieces = list(Synthetic(1, chords=3, sample_rate=8000))
        >>> list(SmallResidual().validate(ComplexBasis(), pieces))
        ['loss', 'si_sdr']
    """

    figure = "si_sdr"
    needs_notes = True

    def trained(self, model: Model) -> nn.Module:
        """What it trains: the model, or one part of it."""
        return model

    def forward(self, model: Model, pieces: Sequence[Piece]) -> Tensor:
        """``[pieces]``: the losses."""
        raise NotImplementedError

    def validate(self, model: Model, pieces: Sequence[Piece]) -> Figures:
        """``loss`` and other figures, by piece. Their means are logged as ``val_<name>``."""
        known = [piece for piece in pieces if piece.stems is not None]
        scores = (-SiSdr()(model, known)).tolist() if known and model.supports("separate") else []
        return {"loss": self(model, pieces).tolist(), "si_sdr": scores}


class SiSdr(Objective):
    """The negative mean SI-SDR of the stems, in dB.

    Args:
        ceiling: dB that no stem can pass, so that easy ones leave the gradient to the others.
        notes: ``given``, or ``transcribed`` to train the transcriber too, through its notes'
            confidence. Each of those notes then goes to the true part that it is nearest to.
        heard: With given notes, the share of the training crops that get the transcriber's in
            their place, with its mistakes and confidences. This does not train the transcriber.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.training import SiSdr
        >>> bool(SiSdr()(ComplexBasis(), list(Synthetic(1, chords=3, sample_rate=8000))) < -10)
        True
    """

    def __init__(self, *, ceiling: float = 30.0, notes: str = "given", heard: float = 0.0) -> None:
        super().__init__()
        check_number("ceiling", ceiling, 0, 100)
        check_choice("notes", notes, ("given", "transcribed"))
        check_number("heard", heard, 0, 1)
        self.ceiling = ceiling
        self.notes = notes
        self.heard = heard

    def trained(self, model: Model) -> nn.Module:
        if self.notes == "transcribed":
            _own_transcriber(model)
        return model

    def forward(self, model: Model, pieces: Sequence[Piece]) -> Tensor:
        def losses(some: list[Piece], rate: int) -> list[Tensor]:
            audio = [p.audio for p in some]
            notes = [self._notes(model, p) for p in some]
            found = []
            for piece, result in zip(some, model.separate_batch(audio, rate, notes), strict=True):
                with blaming(piece.name):
                    found.append(self._loss(model, result, piece))
            return found

        return _by_rate(losses, pieces)

    def validate(self, model: Model, pieces: Sequence[Piece]) -> Figures:
        losses = self(model, pieces)
        return {"loss": losses.tolist(), "si_sdr": (-losses).tolist()}

    def _notes(self, model: Model, piece: Piece) -> Notes:
        learning = self.notes == "transcribed"
        if not (learning or (self.heard and self.training and torch.rand(()) < self.heard)):
            return piece.notes
        with nullcontext() if learning else torch.no_grad():
            heard = notes_of(_transcriber(model)(piece.audio, piece.sample_rate))
        if not (learning or (len(heard) and len(_truth(piece)))):
            return piece.notes
        true = _truth(piece)
        apart = (heard.onset[:, None] - true.offset).maximum(true.onset - heard.offset[:, None])
        distance = (heard.pitch.detach()[:, None] - true.pitch).abs() + SEMITONES_PER_SECOND * apart
        return replace(heard, part=true.part[distance.argmin(1)], parts=true.parts)

    def _loss(self, model: Model, result: Separation, piece: Piece) -> Tensor:
        if piece.stems is None:
            raise InputError("has no true stems; objective=likelihood learns from mixtures")
        if result.parts != piece.notes.parts:
            raise InputError(f"{type(model).__name__} does not give one stem for each part")
        scored = piece.stems.square().sum((1, 2)) > AUDIBLE * piece.audio.square().sum()
        scored &= (piece.notes.part.bincount(minlength=len(scored)) > 0).to(scored.device)
        scores = si_sdr(result.stems.flatten(1), piece.stems.flatten(1), ceiling=self.ceiling)
        return -(scores * scored).sum() / scored.sum().clamp(min=1)


class HeldOutLikelihood(Objective):
    """The model's cost on patches of the spectrogram that its fit has not seen. It needs no stems.

    Args:
        share: Of the bins that are held out.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.training import HeldOutLikelihood
        >>> pieces = list(Synthetic(2, chords=3, sample_rate=8000))
        >>> HeldOutLikelihood()(ComplexBasis(), pieces).shape
        torch.Size([2])
    """

    def __init__(self, *, share: float = 0.1) -> None:
        super().__init__()
        check_number("share", share, 0.001, 0.9)
        self.share = share

    def forward(self, model: Model, pieces: Sequence[Piece]) -> Tensor:
        return torch.stack([self._loss(model, piece) for piece in pieces])

    @full_precision
    def _loss(self, model: Model, piece: Piece) -> Tensor:
        if not hasattr(model, "held_out_cost"):
            name = type(model).__name__
            raise InputError(f"{name} cannot hold bins out of its fit; use objective=si_sdr")
        cost: Any = model.held_out_cost
        seed = zlib.crc32(piece.notes.onset.numpy().tobytes())  # the same on any rank

        def hide(spectrogram: Tensor, stft: Stft) -> Tensor:
            return random_patches(
                spectrogram, stft, self.share, torch.Generator().manual_seed(seed)
            )

        return cost(piece.audio, piece.sample_rate, piece.notes, hide)


class TranscriptionLoss(Objective):
    """The transcriber's own loss against the true notes. Validation reports frame F and note F.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.training import TranscriptionLoss
        >>> pieces = list(Synthetic(1, chords=3, sample_rate=8000))
        >>> list(TranscriptionLoss().validate(ComplexBasis(), pieces))
        ['loss', 'frame_f', 'note_f']
    """

    figure = "note_f"
    needs_notes = False

    def trained(self, model: Model) -> nn.Module:
        return _own_transcriber(model)

    def forward(self, model: Model, pieces: Sequence[Piece]) -> Tensor:
        def losses(some: list[Piece], rate: int) -> list[Tensor]:
            audio = [piece.audio for piece in some]
            truth = list(map(_truth, some))
            return list(_transcriber(model).loss(audio, rate, truth))

        return _by_rate(losses, pieces)

    def validate(self, model: Model, pieces: Sequence[Piece]) -> Figures:
        pairs = []
        for piece in pieces:
            true = _truth(piece)
            end = piece.audio.shape[-1] / piece.sample_rate
            inside = replace(true, onset=true.onset.clamp(min=0), offset=true.offset.clamp(max=end))
            pairs.append((model.transcribe(piece.audio, piece.sample_rate).notes, inside))
        return {
            "loss": self(model, pieces).tolist(),
            "frame_f": [piano_roll_f(*pair) for pair in pairs],
            "note_f": [note_scores(*pair)["note_f"] or 0.0 for pair in pairs],
        }


def _by_rate(losses: Callable[[list[Piece], int], list[Tensor]], pieces: Sequence[Piece]) -> Tensor:
    """Pieces of one sample rate share a pass."""
    found: dict[int, Tensor] = {}
    for rate in dict.fromkeys(piece.sample_rate for piece in pieces):
        some = {i: piece for i, piece in enumerate(pieces) if piece.sample_rate == rate}
        found |= zip(some, losses(list(some.values()), rate), strict=True)
    return torch.stack([found[index] for index in range(len(pieces))])


def _truth(piece: Piece) -> Notes:
    return piece.notes if piece.true_notes is None else piece.true_notes


def _transcriber(model: Model) -> Transcriber:
    if not isinstance(transcriber := getattr(model, "transcriber", None), Transcriber):
        raise InputError(f"{type(model).__name__} has no transcriber to train; complex_basis has")
    return transcriber


def _own_transcriber(model: Model) -> Transcriber:
    """A model that borrows the shipped transcriber takes it for its own, to train it."""
    if (transcriber := _transcriber(model)) not in model.children():
        model.transcriber = transcriber.requires_grad_(True)
    return transcriber
