"""Whether an octave above a note is a note of its own, from how the partials turn.

Partial p of one note has the phase p·Θ(n) + Δφ_p (Kirchhoff, Badeau and Dixon, 2014, Eq. 8). A
second player an octave up sounds on the even partials only, and never quite in step. So if the
even partials follow Θ as closely as the odd ones, the octave is a partial, however loud; if they
slip, it is a note, however soft. The same holds for every k-th partial.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.phasors import wrap
from torchphase.dsp.tuning import midi_to_hz
from torchphase.transcription.candidates import Candidates
from torchphase.transcription.note_tracking import SEMITONES, semitone_rows
from torchphase.transcription.salience import PARTIALS, TINY, meets, partial_frequencies
from torchphase.transcription.spectrum import FLOOR_MARGIN, Spectrum

MULTIPLES = (2, 3, 4, 5, 6)
"""The partials at which a second note is looked for."""

LOWER_NOTES, LOWER_STRENGTH = 5, 0.2
"""The strongest candidates of a frame, from this strength on, are tested as the lower note."""

IN_STEP_CENTS = 2.0
"""A partial that turns this much faster or slower than p·Θ is half in step."""

SEARCH_CENTS = (15.0, 8.0, 4.0, 2.0)
"""The rate of Θ is refined with partials that lie ever nearer to it."""

STEERING_LIMIT = 6
"""Partial p steers Θ with the weight p, up to this one: low partials measure cents coarsely."""

SHARED_WEIGHT = 0.1
"""What a partial counts for if it meets one of a third note."""

DOUBT = 0.05
"""The verdict is halved where either set of partials has only this share of the weight."""

NEUTRAL, LOCKED = 0.05, 0.25
"""The excess slip that speaks neither for a note nor against it, and how much more it takes
where the shared partials are well in step: that seldom happens by chance."""

POOL_SECONDS, FAINTEST = 0.4, 0.01
"""Two players drift through unison, so evidence is pooled, over candidates of this strength."""


def independence(spectrum: Spectrum, candidates: Candidates) -> Tensor:
    """Evidence ``[frames, candidates]`` that each is no partial of a lower one: above 0 if so.

    It is 0 where no lower candidate nearby in time has a partial at the pitch.
    """
    pitch, strength = candidates.pitch[:, :LOWER_NOTES], candidates.strength[:, :LOWER_NOTES]
    number = torch.arange(1, PARTIALS + 1, device=pitch.device)
    multiples = torch.tensor(MULTIPLES, device=pitch.device)
    expected = partial_frequencies(pitch)
    frequency, weight = turning_rates(spectrum, expected)
    cents = 1200 * torch.log2(frequency.clamp(min=1) / expected)
    weight = weight * torch.where(_shared(spectrum, pitch, strength), SHARED_WEIGHT, 1.0)
    slip = excess_slip(cents, weight, number % multiples[:, None] == 0)

    interval = candidates.pitch[..., None, None] - pitch[:, None, :, None]
    above = (interval - 12 * multiples.log2()).abs() < 0.5
    weight = above * ((strength > LOWER_STRENGTH) * strength)[:, None, :, None] / multiples
    evidence = (weight * slip[:, None]).sum((2, 3)) / weight.sum((2, 3)).clamp(min=TINY)
    return _pooled(evidence, candidates, round(POOL_SECONDS / 2 / spectrum.stft.frame_period))


def turning_rates(spectrum: Spectrum, expected: Tensor) -> tuple[Tensor, Tensor]:
    """Hz at which the phase turns in the bins at ``expected[frames, ...]`` Hz, and their weights.

    The rate is that from the frame before to the frame after.
    """
    stft, values = spectrum.stft, spectrum.values
    bins = (expected / stft.bin_width).round().long().clamp(max=values.shape[1] - 1).flatten(1)
    padded = pad(values, (0, 0, 1, 1))
    before, now, after = (padded[i : i + len(values)].gather(1, bins) for i in range(3))
    per_bin = 2 * math.pi * stft.hop / stft.size
    centre = bins.to(expected)
    advance = wrap((now * before.conj() + after * now.conj()).angle() - per_bin * centre)
    height = spectrum.magnitude.gather(1, bins) - FLOOR_MARGIN * spectrum.floor.gather(1, bins)
    weight = height.clamp(min=0).sqrt().view_as(expected) * (expected < spectrum.top)
    return ((centre + advance / per_bin) * stft.bin_width).view_as(expected), weight


def excess_slip(cents: Tensor, weight: Tensor, suspect: Tensor) -> Tensor:
    """How much less in step some partials are than the others, ``[..., sets]``: 0 is neutral.

    Θ is taken from the others, which also show what is usual: a piano's partials all slip.

    Args:
        cents: The rate of each partial against p times a first guess, ``[..., partials]``.
        weight: Of the same shape.
        suspect: Which partials an upper note would share, ``[sets, partials]``.
    """
    slip = cents[..., None, :]
    own, shared = weight[..., None, :] * ~suspect, weight[..., None, :] * suspect
    steering = own * torch.arange(1, own.shape[-1] + 1, device=own.device).clamp(max=STEERING_LIMIT)
    for reach in SEARCH_CENTS:
        slip = slip - _mean(slip, steering * _in_step(slip, reach).square_())
    locked = _in_step(slip, IN_STEP_CENTS)
    usual, found = _mean(locked, own), _mean(locked, shared)
    least = torch.minimum(own.sum(-1), shared.sum(-1))
    sure = least / (least + DOUBT * weight.sum(-1, keepdim=True) + TINY)
    excess = (usual - found) / (usual + found + TINY) - NEUTRAL - LOCKED * found.square()
    return excess[..., 0] * sure


def _pooled(evidence: Tensor, candidates: Candidates, reach: int) -> Tensor:
    """The mean over ``reach`` frames either way of the evidence for the same semitone."""
    row = semitone_rows(candidates.pitch, candidates.level)
    present = (candidates.strength > FAINTEST).to(evidence)

    def around(values: Tensor) -> Tensor:
        roll = values.new_zeros(len(values), SEMITONES).scatter_add_(1, row, values)
        return pad(roll, (0, 0, reach, reach)).unfold(0, 2 * reach + 1, 1).sum(-1).gather(1, row)

    return around(evidence * present) / around(present).clamp(min=1)


def _in_step(slip: Tensor, cents: float) -> Tensor:
    return (slip / cents).square_().add_(1).reciprocal_()


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).sum(-1, keepdim=True) / (weight.sum(-1, keepdim=True) + TINY)


def _shared(spectrum: Spectrum, pitch: Tensor, strength: Tensor) -> Tensor:
    """Which partials ``[frames, notes, partials]`` meet those of a note that is not a multiple."""
    fundamental = midi_to_hz(pitch) / spectrum.stft.bin_width
    ratio = fundamental[:, None, :] / fundamental[:, :, None]
    third = ((ratio / ratio.round() - 1).abs() > 0.03) & (strength > LOWER_STRENGTH)[:, None]
    centre = (partial_frequencies(pitch) / spectrum.stft.bin_width)[:, :, None]
    return (meets(centre, fundamental[:, None, :, None]) & third[..., None]).any(2)
