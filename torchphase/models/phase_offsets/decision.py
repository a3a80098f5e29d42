"""Which templates are tried, and which of them sounds when."""

import torch
from torch import Tensor

from torchphase.models.dictionary import Dictionary
from torchphase.models.phase_offsets.activity import PitchActivity
from torchphase.score import Notes
from torchphase.score.segmentation import segment_notes

LEAST_LIKENESS = 0.5
QUIETEST = 3e-3


def candidates(dictionary: Dictionary, reach: int, partials: int) -> Dictionary:
    """Every pitch of each part's range and ``reach`` semitones beyond, borrowed where missing."""
    entries: list[tuple[int, int]] = []
    for part in dictionary.part.unique().tolist():
        known = dictionary.pitch[dictionary.part == part].tolist()
        low, high = max(0, min(known) - reach), min(127, max(known) + reach)
        entries += [(part, pitch) for pitch in range(low, high + 1)]
    parts, pitches = torch.tensor(entries, device=dictionary.pitch.device).T
    return dictionary.lookup(dictionary.parts, parts, pitches, partials=partials)


def find_notes(activity: PitchActivity, duration: float) -> Notes:
    """The notes of the one part that explains the recording best."""
    likeness, entry = activity.likeness.max(0)
    pitch = activity.pitch.gather(0, entry[None])[0]
    sounding = (likeness > LEAST_LIKENESS) & (activity.level > QUIETEST)
    return segment_notes(torch.where(sounding, pitch, torch.nan), activity.level, activity.frame_period)
