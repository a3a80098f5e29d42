"""One voice's notes, from a track of its pitch."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.peaks import nearest
from torchphase.dsp.tuning import hz_to_midi
from torchphase.score.notes import DEFAULT_PART, Notes
from torchphase.transcription.monophonic import segment_notes

SHORTEST_NOTE = 0.03
"""Seconds. Anything shorter is a slip of the tracker, unless nothing is longer."""

EDGE = 0.035
"""Seconds by which notes spread into unvoiced frames: a tracker is slow to find an attack."""


@dataclass(frozen=True)
class Melody:
    """Notes that do not overlap, and the track behind them, on the CPU.

    Attributes:
        notes: Of one part.
        time: Each frame's centre in seconds.
        frequency: Its pitch in Hz: that of its note, or else the tracker's best guess.
    """

    notes: Notes
    time: Tensor
    frequency: Tensor

    @classmethod
    def of(cls, time: Tensor, frequency: Tensor, voiced: Tensor, duration: float) -> "Melody":
        """Cut a track of evenly spaced frames wherever it rests or leaves its pitch."""
        time = time.cpu()
        frequency = frequency.double().cpu()
        pitch = hz_to_midi(frequency.detach())  # the notes only lay out the slots
        period = float(time[1] - time[0]) if len(time) > 1 else duration
        shortest = min(SHORTEST_NOTE, period * int(voiced.sum()))
        sung = pitch.where(voiced.cpu(), torch.nan)
        found = segment_notes(sung, torch.ones_like(pitch), period, shortest=shortest)
        label = torch.searchsorted(found.onset, time - time[0], right=True)
        kept = ((time - time[0] < pad(found.offset, (1, 0))[label]) & voiced.cpu()).nonzero()[:, 0]
        if not len(kept):
            return cls(Notes.from_rows([], parts=[DEFAULT_PART]), time, frequency)

        source = kept[nearest(time[kept], time)]
        sounding = (time[source] - time).abs() <= EDGE
        labels, counts = (label[source] * sounding).unique_consecutive(return_counts=True)
        edges = [0.0, *((time[1:] + time[:-1]) / 2).tolist(), duration]
        rows = [
            (
                edges[end - count],
                edges[end],
                float(pitch[source[end - count : end]].median().clamp(0, 127)),
                DEFAULT_PART,
            )
            for number, count, end in zip(
                labels.tolist(), counts.tolist(), counts.cumsum(0).tolist(), strict=True
            )
            if number
        ]
        return cls(Notes.from_rows(rows), time, torch.where(sounding, frequency[source], frequency))

    def at(self, time: Tensor) -> Tensor:
        """The pitch in Hz of the nearest frames, on the device of ``time``."""
        return self.frequency[nearest(self.time, time.cpu())].to(time.device)
