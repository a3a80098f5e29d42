"""What the network answers for each frame and pitch."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchphase.score.layout import spans
from torchphase.transcription.features import LOWEST, PITCHES, Spectra

TIMBRES = (
    *("violin", "viola", "cello", "double_bass", "flute", "oboe", "clarinet", "bassoon"),
    *("saxophone", "trumpet", "horn", "trombone", "tuba", "voice", "piano", "harpsichord"),
    *("guitar", "bass_guitar", "harp", "vibraphone", "organ"),
)
"""The instruments that the network tells apart. `Instrument.timbre` maps the others to them."""

EMBEDDING = 24


@dataclass(frozen=True)
class Maps:
    """Tensors are ``[recordings, frames, 88]``, for frames of 20 ms and the pitches from A0 to C8.

    Attributes:
        sounding: The log odds that a note sounds.
        onset: The log odds that one starts.
        doubled: The log odds that two parts play it, if one does.
        deviation: Semitones by which the note lies above the row, in the running tuning.
        tuning: ``[recordings, frames]``: semitones by which that lies above A = 440 Hz.
        level: Of the pitch's first partials, in dB from a full-scale sinusoid.
        state: The network's last layer, with one more axis.
        timbre: The linear map from that to the instruments' log odds and the player's embedding.
        spectra: What the network saw.
        frames: How many each recording has. The others are padding.

    Examples:
        >>> import torch
        >>> from torchphase.transcription import PretrainedTranscriber
        >>> phase = 2 * torch.pi * 220 * torch.arange(8000) / 8000
        >>> tone = sum(torch.cos(p * phase) / p for p in range(1, 9))
        >>> maps = PretrainedTranscriber().maps([tone], 8000)
        >>> round(float(maps.pitch[0, 25, maps.sounding[0, 25].argmax()])), maps.embedding.shape
        (57, torch.Size([1, 52, 88, 24]))
    """

    sounding: Tensor
    onset: Tensor
    doubled: Tensor
    deviation: Tensor
    tuning: Tensor
    level: Tensor
    state: Tensor
    timbre: Callable[[Tensor], Tensor]
    spectra: Spectra
    frames: list[int]

    @property
    def pitch(self) -> Tensor:
        """The fractional MIDI number of the note that may sound."""
        rows = torch.arange(LOWEST, LOWEST + PITCHES, device=self.tuning.device)
        return rows + self.tuning[..., None] + self.deviation

    @property
    def instrument(self) -> Tensor:
        """The log probability of each of `TIMBRES`, along one more axis."""
        return split_timbre(self.timbre(self.state.to(self.tuning)))[0]

    @property
    def embedding(self) -> Tensor:
        """Unit vectors along one more axis, which lie close together for one player."""
        return split_timbre(self.timbre(self.state.to(self.tuning)))[1]


def split_timbre(outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The log probabilities of the instruments, and the embedding."""
    odds, vector = outputs.split([len(TIMBRES), EMBEDDING], -1)
    return odds.log_softmax(-1), normalize(vector, dim=-1)


def cells_of(first: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """For spans of ``count`` frames from ``first``: each cell's span and frame."""
    span, step = spans(count)
    return span, first[span] + step


def pooled(values: Tensor, span: Tensor, count: int, weight: Tensor | None = None) -> Tensor:
    """The mean of ``values[cells, ...]`` over each span."""
    weight = torch.ones_like(span) if weight is None else weight
    weight = weight.to(values).view(-1, *[1] * (values.dim() - 1))
    total = values.new_zeros(count, *values.shape[1:]).index_add(0, span, values * weight)
    mass = weight.new_zeros(count, *weight.shape[1:]).index_add(0, span, weight)
    return total / mass.clamp(min=1e-9)
