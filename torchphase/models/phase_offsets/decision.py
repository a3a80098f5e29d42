"""Which templates are tried, and which of them sounds when."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.models.phase_offsets.activity import PitchActivity
from torchphase.models.phase_offsets.equations import phase_activity
from torchphase.priors.dictionary import Dictionary
from torchphase.score import Notes
from torchphase.transcription.monophonic import segment_notes

LEAST_LIKENESS, CLEAR_LIKENESS = 0.4, 0.75
"""A tone under noise at 10 dB stays above the first, and noise of any colour below the second."""

STEADY, STEADY_HOP = 2.0, 0.01
"""With frames this many seconds apart, f(n) is near −1 for noise and near 6 for a held note."""

CLEAR_SHARE = 0.4
"""A note is kept if this share of its frames is steady in phase or clearly like its template."""

QUIETEST = 5e-3
"""Level, as a share of the recording's peak, below which a frame is a rest: hum has a pitch too."""


def candidates(dictionary: Dictionary, reach: int, partials: int) -> Dictionary:
    """Every pitch of each part's range and ``reach`` semitones beyond, borrowed where missing."""
    entries: list[tuple[int, int]] = []
    for part in dictionary.part.unique().tolist():
        known = dictionary.pitch[dictionary.part == part].tolist()
        low, high = max(0, min(known) - reach), min(127, max(known) + reach)
        entries += [(part, pitch) for pitch in range(low, high + 1)]
    parts, pitches = torch.tensor(entries, device=dictionary.pitch.device).T
    return dictionary.lookup(dictionary.parts, parts, pitches, partials=partials)


def find_notes(activity: PitchActivity) -> Notes:
    """Magnitudes choose each frame's pitch, and phases tell a note from noise of that colour."""
    likeness, entry = activity.likeness.max(0)
    audible = (likeness > LEAST_LIKENESS) & (activity.level > QUIETEST)
    notes = segment_notes(
        torch.where(audible, activity.pitch.gather(0, entry[None])[0], torch.nan),
        activity.level,
        activity.frame_period,
        part=_likeliest_part(activity),
    )
    steady = _steadiness(activity).gather(0, entry[None])[0] > STEADY
    clear = (steady | (likeness > CLEAR_LIKENESS)).cpu()
    clear_before = pad(clear.cumsum(0), (1, 0))
    first, end = (
        (time / activity.frame_period).ceil().long().clamp(max=len(clear))
        for time in (notes.onset, notes.offset)
    )
    return notes[clear_before[end] - clear_before[first] >= CLEAR_SHARE * (end - first)]


def _steadiness(activity: PitchActivity) -> Tensor:
    """f(n) from frames about `STEADY_HOP` apart: between nearer ones even noise is steady."""
    stride = max(1, round(STEADY_HOP / activity.frame_period))
    if stride == 1:
        return activity.phase_activity
    coarse = phase_activity(activity.phase[:, ::stride], stride * activity.frame_period)
    return coarse[:, torch.arange(len(activity.level), device=coarse.device) // stride]


def _likeliest_part(activity: PitchActivity) -> str:
    """One voice has one name: that of the part whose templates are most like it overall."""
    parts = activity.dictionary.parts
    likeness = activity.likeness
    part = activity.dictionary.part.to(likeness.device)[:, None].expand_as(likeness)
    best = likeness.new_zeros(len(parts), part.shape[1]).scatter_reduce(0, part, likeness, "amax")
    return parts[int((best @ activity.level).argmax())]
