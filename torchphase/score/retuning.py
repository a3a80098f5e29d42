"""How far above or below its written notes each part is played."""

import torch
from torch import Tensor

from torchphase.dsp import midi_to_hz
from torchphase.dsp.peaks import harmonic_sum
from torchphase.score.factors import note_weights, part_detunings
from torchphase.score.slots import Slots

REACH_CENTS = 70
CANDIDATES = 29
PARTIALS = 8

POWER_FLOOR = 1e-7
"""Keeps the gradient of a root finite in silence."""

SHARPNESS = 60.0
"""A tuning whose harmonic sum is less than the best by one part in this has 1/e of its weight."""


def part_tunings(slots: Slots, powers: Tensor) -> Tensor:
    """``[parts]``: semitones to add to the written pitches, from ``powers[frames, bins]``.

    The search starts from each part's notes on whole semitones, so it ends at the same pitches
    whatever reference they were written for.
    """
    notes = slots.notes
    like = slots.number
    written = part_detunings(notes, note_weights(notes))
    fundamental = (midi_to_hz(notes.pitch - written[notes.part]) / slots.stft.bin_width).to(like)
    spectra = slots.mean((powers + POWER_FLOOR).sqrt().sqrt()[slots.frame], slots.inside.square())
    position = fundamental[:, None] * torch.arange(1, PARTIALS + 1, device=like.device)
    tried = torch.linspace(-1, 1, CANDIDATES, device=like.device).to(like) * (REACH_CENTS / 100)
    note = torch.arange(len(notes), device=like.device)
    in_band = position < slots.stft.bins - 3
    of_notes = harmonic_sum(spectra, note, position, torch.exp2(tried / 12), in_band)
    weight = slots.count if slots.presence is None else slots.count * slots.presence
    score = like.new_zeros(len(notes.parts), CANDIDATES)
    score.index_add_(0, slots.note_part, of_notes * weight[:, None])
    chosen = (SHARPNESS * score / (score.amax(1, keepdim=True) + 1e-9)).softmax(1)
    return chosen @ tried - written.to(like)
