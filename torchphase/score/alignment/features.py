"""A recording and a score in one form, so that a dot product says how alike two frames are."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, normalize, pad

from torchphase.score.alignment.peaks import Peaks
from torchphase.score.notes import Notes

LOWEST, BANDS = 21, 90
"""The bands are semitones, from the piano's lowest A upwards."""

COMPRESSION = 0.5
"""Heights are raised to this power, so that soft parts count beside loud ones."""

ENVELOPE_BANDS = 9
"""The mean over this many bands is timbre rather than pitch, and is taken away."""

QUIET = 0.06
"""A frame at this share of the loud frames' compressed level, 49 dB down, counts half."""

PARTIALS, ROLLOFF = 12, 0.6
"""A written note is expected to give partial p the compressed height p^−ROLLOFF."""

RING, RING_SHARE = 0.15, 0.4
"""A written note is expected to sound on for these seconds, at this share of its height."""

FRESH, FRESH_SHARE = 0.5, 0.7
"""It is louder by this share for at most its first seconds, as struck and plucked notes are."""

CREST_FRAMES, CREST_POWER = 7, 2
"""A rise is narrowed to its crest, or two notes of one pitch could both claim it."""

ATTACK_FRAMES = 43
"""Attacks are measured against the strongest within this many frames, about a second."""


@dataclass(frozen=True)
class Features:
    """``[..., frames, bands]``, each frame of at most unit length.

    Attributes:
        sound: Which pitches are heard.
        attack: Which pitches begin. Only at the finest resolution.
    """

    sound: Tensor
    attack: Tensor | None = None

    def __len__(self) -> int:
        return self.sound.shape[-2]


class Heard:
    """A recording's features at any resolution, in bands tuned ``tuning`` semitones sharp."""

    def __init__(self, peaks: Peaks, tuning: float) -> None:
        self.period = peaks.period
        self.duration = peaks.duration
        self.highest = peaks.highest
        bands = _in_bands(peaks.pitch - tuning, peaks.height) ** COMPRESSION
        sound = _without_envelope(bands)
        level = sound.norm(dim=1, keepdim=True)
        quiet = QUIET * level.square().sum() / level.sum().clamp(min=1e-12) + 1e-12
        self.presence = (level / (level + quiet))[:, 0]
        self._fine = Features(sound / (level + quiet), _attacks(bands, quiet))

    def __len__(self) -> int:
        return len(self._fine)

    def without(self, spans: Iterable[tuple[float, float]]) -> "Heard":
        """Silent from each start to its end, in seconds."""
        clone = copy.copy(self)
        kept = torch.ones(len(self), 1)
        for start, end in spans:
            kept[round(start / self.period) : round(end / self.period)] = 0
        clone.presence = self.presence * kept[:, 0]
        attack = self._fine.attack
        clone._fine = Features(self._fine.sound * kept, None if attack is None else attack * kept)
        return clone

    def at(self, factor: int) -> Features:
        """Frame n joins the ``factor`` frames from n·factor on."""
        if factor == 1:
            return self._fine
        sound = pad(self._fine.sound, (0, 0, 0, -len(self) % factor)).unflatten(0, (-1, factor))
        return Features(normalize(sound.sum(1), dim=1) * sound.norm(dim=2).mean(1, keepdim=True))


def written(
    notes: Notes, period: float, shifts: Tensor | None = None, *, attacks: bool = False
) -> Features:
    """The features of notes that start at time 0, or a batch of their transpositions.

    Frame n covers the time from n·period to (n + 1)·period.
    """
    pitches, key = notes.pitch.round().unique(return_inverse=True)
    frames = int(notes.offset.max() / period) + 1

    def steps(time: Tensor) -> Tensor:
        position = (time / period).clamp(max=frames)
        edges = pitches.new_zeros(frames + 2, len(pitches)).float()
        late = position.frac().float()
        edges.index_put_((position.long(), key), 1 - late, accumulate=True)
        return edges.index_put_((position.long() + 1, key), late, accumulate=True)[:frames]

    starts = steps(notes.onset)
    stale = torch.minimum(notes.onset + FRESH, notes.offset)
    roll = (1 + FRESH_SHARE) * starts - FRESH_SHARE * steps(stale)
    roll -= (1 - RING_SHARE) * steps(notes.offset) + RING_SHARE * steps(notes.offset + RING)
    combs = _combs((pitches if shifts is None else pitches + shifts[:, None]).float())
    roll = roll.cumsum_(0).clamp_(min=0)
    sound = _without_envelope((roll @ combs.square()).sqrt_())
    sound = normalize(sound, dim=-1, eps=0.5)
    if not attacks:
        return Features(sound)
    return Features(sound, normalize(starts @ _without_envelope(combs), dim=-1, eps=1.0))


def pitch_templates() -> Tensor:
    """The sound that each MIDI pitch is expected to make, as ``[128, bands]`` of unit length."""
    return normalize(_without_envelope(_combs(torch.arange(128.0))), dim=1)


def _combs(pitch: Tensor) -> Tensor:
    number = torch.arange(1, PARTIALS + 1, dtype=pitch.dtype, device=pitch.device)
    partials = pitch[..., None] + 12 * number.log2()
    return _in_bands(partials, (number ** (-2 * ROLLOFF)).expand_as(partials)).sqrt()


def _in_bands(pitch: Tensor, height: Tensor) -> Tensor:
    """Add ``[..., peaks]`` into bands. Only a peak near the edge of two is shared between them."""
    position = (pitch - LOWEST + 1).clamp(0, BANDS + 1)
    below = position.long()
    upper = (2.5 * position.frac() - 0.75).clamp_(0, 1) * height
    bands = height.new_zeros(*height.shape[:-1], BANDS + 3)
    bands.scatter_add_(-1, below, height - upper).scatter_add_(-1, below + 1, upper)
    return bands[..., 1:-2]


def _without_envelope(bands: Tensor) -> Tensor:
    index = torch.arange(BANDS, device=bands.device)
    near = ((index[:, None] - index).abs() <= ENVELOPE_BANDS // 2).to(bands)
    return bands - bands @ (near / near.sum(0))


def _attacks(bands: Tensor, quiet: Tensor) -> Tensor:
    """The rise of each band across a frame, against the strongest rise nearby."""
    padded = pad(bands, (0, 0, 2, 0))
    rise = (padded[2:] - padded[:-2]).clamp_(min=0)
    crest = max_pool1d(rise.T, CREST_FRAMES, 1, CREST_FRAMES // 2).T.add_(1e-12)
    rise = _without_envelope(rise.mul_((rise / crest) ** CREST_POWER))
    strongest = max_pool1d(rise.norm(dim=1)[None], ATTACK_FRAMES, 1, ATTACK_FRAMES // 2)[0]
    return rise / (strongest[:, None] + quiet)
