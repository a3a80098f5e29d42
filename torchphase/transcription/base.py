"""What a transcriber is, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy

from torchphase.errors import InputError
from torchphase.score import Notes


@dataclass(frozen=True, eq=False)
class Candidates:
    """Notes that may be sounding, faint ones too, before they are given to parts.

    All but ``notes`` is optional, and on the CPU.

    Attributes:
        notes: Sorted by onset, with a ``confidence``. Their parts are ignored.
        instrument: ``[notes, instruments]``: the log probability of each of ``TIMBRES``.
        embedding: ``[notes, any]``: unit vectors that lie close together for one player.
        doubled: ``[notes]``: the probability that two parts play the note in unison.
        tail: ``[notes]``: the seconds for which it is still heard after its offset.
        misfit: ``[notes, parts]``: nats against each part of a dictionary. The model adds it.
        roll: ``[frames, 88]``: the probability of each pitch from A0 to C8, every 20 ms.

    Examples:
        >>> import torch
        >>> from torchphase.transcription import PretrainedTranscriber
        >>> phase = 2 * torch.pi * 220 * torch.arange(8000) / 8000
        >>> tone = sum(torch.cos(p * phase) / p for p in range(1, 9))
        >>> found = PretrainedTranscriber()(tone[None], 8000)
        >>> found[found.notes.confidence > 0.5].notes.pitch.round()
        tensor([57.], dtype=torch.float64)
    """

    notes: Notes
    instrument: Tensor | None = None
    embedding: Tensor | None = None
    doubled: Tensor | None = None
    tail: Tensor | None = None
    misfit: Tensor | None = None
    roll: Tensor | None = None

    def __len__(self) -> int:
        return len(self.notes)

    def __getitem__(self, which: Tensor | slice) -> "Candidates":
        """Those picked by a mask, by indices or by a slice."""
        picked = {name: values[which] for name, values in self.traits().items()}
        return replace(self, notes=self.notes[which], **picked)

    def traits(self) -> dict[str, Tensor]:
        """The fields that have a row for each note."""
        names = "instrument", "embedding", "doubled", "tail", "misfit"
        return {name: values for name in names if (values := getattr(self, name)) is not None}


class Transcriber(nn.Module):
    """Finds the notes in a recording. A subclass gives `forward`.

    Examples:
        >>> import torch
        >>> from torchphase import ComplexBasis, Notes
        >>> from torchphase.transcription import Transcriber
        >>> class Drone(Transcriber):
        ...     def forward(self, audio, sample_rate):
        ...         return Notes.from_rows([(0, audio.shape[-1] / sample_rate, 50, "drone")])
        >>> list(ComplexBasis(transcriber=Drone()).transcribe(torch.randn(8000), 8000).notes)
        [(0.0, 1.0, 50.0, 'drone')]
    """

    def forward(self, audio: Tensor, sample_rate: int) -> Notes | Candidates:
        """From ``[channels, samples]`` to `Candidates`, or to `Notes` that keep their own parts."""
        raise NotImplementedError

    def loss(
        self, recordings: Sequence[Tensor], sample_rate: int, truth: Sequence[Notes]
    ) -> Tensor:
        """``[recordings]``: what ``objective=transcription`` minimises.

        By default it is the cross-entropy between each note's confidence and the share of the note
        that is true.
        """
        losses = []
        for audio, true in zip(recordings, truth, strict=True):
            notes = notes_of(self(audio, sample_rate))
            if notes.confidence is None:
                raise InputError(
                    f"{type(self).__name__} cannot be trained: give its notes a confidence, "
                    "or override loss"
                )
            share = (notes.seconds_with(true) / (notes.offset - notes.onset)).clamp(max=1)
            with torch.autocast("cpu", enabled=False):
                total = binary_cross_entropy(notes.confidence.double(), share, reduction="sum")
            losses.append(total.to(audio) / max(len(notes), 1))
        return torch.stack(losses)


def notes_of(found: Notes | Candidates) -> Notes:
    """The notes in a transcriber's answer."""
    if not isinstance(found, Notes | Candidates):
        raise InputError(
            f"a transcriber must return Notes or Candidates, not {type(found).__name__}"
        )
    return found if isinstance(found, Notes) else found.notes
