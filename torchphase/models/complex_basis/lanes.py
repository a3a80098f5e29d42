"""Parts that take turns share a spectrogram, so that a part costs nothing while it rests.

A phrase is a run of one part's notes with all the sound that they may claim. A lane holds phrases
that do not overlap, and stands in for a part wherever there would be a spectrogram for each.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchphase.dsp.waveform import silence
from torchphase.models.complex_basis.bands import SHARING_WINDOWS
from torchphase.priors.fixed import LINGERING_SECONDS
from torchphase.score.factors import Factors, Keys
from torchphase.score.slots import Slots

SPREAD = 1.5 * SHARING_WINDOWS
"""Windows of the fit by which a note's sound spreads either way on its path to a stem."""


class Phrase(NamedTuple):
    """``start`` and ``end`` are in seconds, and ``notes`` are indices."""

    start: float
    end: float
    part: int
    notes: np.ndarray


def reach_of(start: np.ndarray, end: np.ndarray, window: float) -> tuple[np.ndarray, np.ndarray]:
    """From where notes are fitted to where they may claim sound, all in seconds."""
    return start - SPREAD * window, end + SPREAD * window + LINGERING_SECONDS


def phrases_of(start: np.ndarray, end: np.ndarray, part: np.ndarray) -> list[Phrase]:
    """From the span and the part of each note, in order of time."""
    order = np.lexsort((start, part))
    shift = part[order] * (end.max() - start.min() + 1)  # puts each part after the one before
    reached = np.maximum.accumulate(end[order] + shift)
    firsts = np.flatnonzero(start[order][1:] + shift[1:] > reached[:-1]) + 1
    phrases = [
        Phrase(start[notes[0]], end[notes].max(), part[notes[0]], notes)
        for notes in np.split(order, firsts)
    ]
    return sorted(phrases, key=lambda phrase: phrase.start)


def lanes_of(phrases: list[Phrase]) -> list[int]:
    """The lane of each, with as few lanes as can be. A part keeps its lane if that is free."""
    ends: list[float] = []
    last_lane: dict[int, int] = {}
    lanes = []
    for phrase in phrases:
        free = [lane for lane, end in enumerate(ends) if end < phrase.start] or [len(ends)]
        lane = last_lane[phrase.part] if last_lane.get(phrase.part) in free else free[0]
        ends[lane : lane + 1] = [phrase.end]
        last_lane[phrase.part] = lane
        lanes.append(lane)
    return lanes


@dataclass(frozen=True)
class Lanes:
    """A fit's layout with lanes in the place of parts.

    Attributes:
        slots: Their ``plane`` is the lane.
        factors: The NMF that started the fit, with each lane's keys as one part's.
        counts: How many lanes each recording has.
        owner: ``[lanes, recordings, frames]``, the part in each lane; None if lanes are parts.
    """

    slots: Slots
    factors: Factors
    counts: list[int]
    owner: Tensor | None = None

    def packed(self) -> "Lanes":
        """From a lane for each part to the fewest. A recording that would save none stays so."""
        slots = self.slots
        first, last = (frames.numpy() * slots.period for frames in slots.note_frames)
        start, end = reach_of(first, last, 1 / slots.stft.bin_width)
        recording, part = np.divmod(slots.notes.part.numpy(), slots.planes)
        lane = part.copy()
        counts = list(self.counts)
        owner = np.indices((slots.planes, slots.recordings, slots.frames // slots.recordings))[0]
        for index, parts in enumerate(self.counts):
            own = np.flatnonzero(recording == index)
            phrases = phrases_of(start[own], end[own], part[own])
            lanes = lanes_of(phrases)
            if max(lanes) + 1 < parts:
                counts[index] = max(lanes) + 1
                for phrase, chosen in zip(phrases, lanes, strict=True):
                    lane[own[phrase.notes]] = chosen
                    frame = max(0, int(phrase.start / slots.period))
                    owner[chosen, index, frame:] = phrase.part  # until a later phrase takes over
        if counts == self.counts:
            return self
        slots = slots.in_planes(torch.from_numpy(lane), max(counts))
        factors = _in_lanes(self.factors, slots, torch.from_numpy(recording * max(counts) + lane))
        return Lanes(slots, factors, counts, torch.from_numpy(owner[: max(counts)]))

    def stems(self, audio: Tensor, parts: int, hop: float) -> Tensor:
        """From ``[lanes, recordings, channels, samples]`` to so many parts.

        ``hop`` is the samples from one frame of the fit to the next.
        """
        if self.owner is None:
            return audio[:parts]
        stems = silence(audio, max(parts, int(self.owner.max()) + 1), *audio.shape[1:])
        frame = torch.arange(audio.shape[-1], dtype=torch.float64, device=audio.device) / hop
        frame = frame.long().clamp_(max=self.owner.shape[-1] - 1)
        owner = self.owner.to(audio.device).index_select(2, frame)
        return stems.scatter_add_(0, owner[:, :, None].expand_as(audio), audio)[:parts]


def _in_lanes(factors: Factors, slots: Slots, lane: Tensor) -> Factors:
    """Each key is copied to the lanes that its notes lie in, and sounds there for those notes.

    ``lane[notes]`` is counted through all recordings.
    """
    width = len(factors.keys.part)
    device = slots.plane.device
    key = factors.keys.of_note % width
    codes, of_note = (lane * width + key).unique(return_inverse=True)
    sizes = (codes // width).bincount(minlength=slots.recordings * slots.planes).tolist()
    keys = Keys(codes // width, codes, of_note, sizes).by_recording(slots.recordings)
    source = torch.zeros_like(keys.pitch).put_(keys.of_note, key).to(device)
    cell = slots.frame * len(keys.part) + slots.expand(keys.of_note.to(device)) % len(keys.part)
    sounding = slots.live.new_zeros(slots.frames * len(keys.part)).index_add_(0, cell, slots.live)
    sounding = sounding.view(slots.recordings, -1, len(keys.part)) > 0
    presence = factors.presence
    return Factors(
        factors.activations.take_along_dim(source[:, None], 2) * sounding,
        factors.templates.take_along_dim(source[:, None, :, None], 2),
        replace(keys, pitch=factors.keys.pitch.to(device).take_along_dim(source, 1)),
        presence=None if presence is None else presence.take_along_dim(source[:, None], 2),
    )
