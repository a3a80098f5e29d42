"""Players for whom no notes were given."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchphase.dsp import Stft
from torchphase.dsp.phasors import power
from torchphase.score import Notes
from torchphase.score.factors import (
    TUNING_WIDTH,
    Keys,
    harmonic_templates,
    joined,
    note_frames,
    piano_roll,
    without_absent,
)
from torchphase.score.slots import Slots

UNWRITTEN = "(unwritten)"

MARGINS = 0.15, 0.4
"""Seconds before and after a note in which sound at its partials counts as explained."""

TOP = 2200.0
"""Hz. Above this, the partials of any few notes cover all bins."""

RUMBLE, LOWEST_PEAK = 45.0, 100.0
"""Hz. Below the first no power counts, and below the second no peak."""

PEAK_RATIO, PEAK_BINS, PEAK_WEIGHT = 8.0, 25, 4.0
"""A bin with so many times the power of so many around it is a partial, and counts so many times.
A piano's chords cover most bins, so other players show only as a few such peaks between them."""


@torch.no_grad()
def unexplained_share(spectrogram: Tensor, stft: Stft, batch: Sequence[Notes]) -> Tensor:
    """Of the power in ``[recordings, channels, frames, bins]``, what lies off all partials."""
    heard = power(spectrogram[..., : round(TOP / stft.bin_width)]).sum(1)
    notes = without_absent(joined(batch))
    if not len(notes):
        return heard.new_ones(len(batch))
    keys = Keys.of_batch(notes, len(batch))
    frames = heard.shape[1]
    roll = piano_roll(notes, keys, note_frames(notes, stft, frames, *MARGINS), frames).to(heard)
    bins = torch.arange(heard.shape[2], dtype=heard.dtype, device=heard.device)
    combs = harmonic_templates(keys, stft, heard, 0.0, bins)
    covered = roll.view(frames, len(batch), -1).transpose(0, 1) @ combs
    left = heard * (covered == 0)
    hertz = bins * stft.bin_width
    around = avg_pool1d(heard.sqrt(), PEAK_BINS, 1, PEAK_BINS // 2).square()
    peaks = left * ((heard > PEAK_RATIO * around) & (hertz > LOWEST_PEAK))
    off = (left * (hertz > RUMBLE)).sum((1, 2)).maximum(PEAK_WEIGHT * peaks.sum((1, 2)))
    return (off / heard.sum((1, 2)).clamp(min=1e-20)).clamp(max=1)


def other_partials(slots: Slots) -> Notes:
    """A note at each partial that the series puts off the harmonics of its own note."""
    ratio = slots.ratio.expand(len(slots), -1)[slots.start].double().cpu()
    note, partial = ((ratio / ratio.round().clamp(min=1) - 1).abs() > TUNING_WIDTH).nonzero().T
    pitch = slots.notes.pitch[note] + 12 * ratio[note, partial].log2()
    return replace(slots.notes[note], pitch=pitch)[(pitch >= 0) & (pitch <= 127)]


def with_unwritten(notes: Notes, heard: Notes, explained: Notes) -> Notes:
    """The notes, and after them in parts of their own those ``heard`` that are not ``explained``.

    A written note explains one heard note. So a voice that doubles the soloist keeps its own.
    """
    seconds = heard.offset - heard.onset
    written = heard.seconds_with(without_absent(explained)) > seconds / 2
    played = heard.part.bincount(seconds, len(heard.parts))
    share = heard.part.bincount(seconds * written, len(heard.parts)) / played
    of_written = share[heard.part] > 0.5
    doubles = ~of_written & (heard.seconds_with(heard[of_written & written]) > seconds / 2)
    new = heard[~written | doubles]
    if not len(new):
        return notes
    if new.confidence is not None:  # rounded, it has no gradient that would be lost
        new = replace(new, confidence=new.confidence.round(decimals=2))
    voices, part = new.part.unique(return_inverse=True)
    names = tuple(f"{UNWRITTEN} {number + 1}" for number in range(len(voices)))
    return Notes.concatenated([notes, replace(new, part=part, parts=names)])
