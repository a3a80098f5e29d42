"""The error of separated stems, divided by what the notes say about each bin."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchphase.data import Piece
from torchphase.dsp import Stft, midi_to_hz
from torchphase.priors.wide import RUMBLE_HZ
from torchphase.score.factors import TUNING_WIDTH

CAUSES = ("below 45 Hz", "unisons", "attacks", "tails", "shared partials", "elsewhere")
"""A bin counts for the first of these that applies to it."""

WINDOW, ATTACK, TAIL = 0.093, 0.05, 0.6
"""Seconds: of the transform, either side of an onset, and after an offset."""


def error_shares(stems: Tensor, piece: Piece) -> Tensor:
    """``[parts, CAUSES]``. A note's attack or tail counts in every stem that it spoils."""
    stft = Stft.from_seconds(piece.sample_rate, window=WINDOW, hop=WINDOW / 4)
    error = (stft(stems) - stft(piece.stems)).abs().square().sum(1)
    notes = piece.notes
    frames, bins = error.shape[1:]
    time = torch.arange(frames) * stft.frame_period
    hertz = torch.arange(bins) * stft.bin_width
    fundamental = midi_to_hz(notes.pitch).float()[:, None]
    centre = (hertz / fundamental).round().clamp(min=1) * fundamental
    comb = ((hertz - centre).abs() <= TUNING_WIDTH * centre / 2 + 2 * stft.bin_width).float()
    member = one_hot(notes.part, len(notes.parts)).float()

    def on_partials(when: Tensor) -> Tensor:
        return torch.einsum("np,nt,nf->ptf", member, when.float(), comb) > 0

    since_onset = time - notes.onset[:, None]
    since_offset = time - notes.offset[:, None]
    sounding = (since_onset >= 0) & (since_offset < 0)
    rivals = ((notes.pitch[:, None] - notes.pitch).abs() < 0.5) & (member @ member.T == 0)
    own = on_partials(sounding)
    regions = [
        hertz < RUMBLE_HZ,
        on_partials(sounding & (rivals.float() @ sounding.float() > 0)),
        (since_onset.abs() < ATTACK).any(0)[:, None],
        on_partials((since_offset >= 0) & (since_offset < TAIL)).any(0),
        own & (own.sum(0) > 1),
        torch.tensor(True),
    ]
    first = torch.stack([region.expand_as(error) for region in regions]).byte().argmax(0)
    sums = torch.zeros(len(error), len(CAUSES)).scatter_add_(1, first.flatten(1), error.flatten(1))
    return sums / sums.sum(1, keepdim=True)
