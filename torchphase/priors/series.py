"""Where a note's partials lie."""

import torch
from torch import Tensor, nn

from torchphase.dsp import midi_to_hz
from torchphase.dsp.peaks import harmonic_sum
from torchphase.dsp.tuning import partial_ratios
from torchphase.score.factors import Factors
from torchphase.score.slots import HIGHEST_BEND, Slots

STIFFNESS_RANGE, STIFFNESS_STEPS = (3e-5, 8e-4), 14
"""The inharmonicities B that are tried at middle C."""

DOUBLING, FLAT_BELOW = 10.0, 54.0
"""B doubles in so many semitones, above this pitch. Wound strings below it are about alike."""

TUNING_CENTS = 50
TUNING_STEPS = 21
KINSHIP = 4.0
"""Semitones over which another note's weight in a note's inharmonicity falls to 1/e."""

LEAST_GAIN, MOST_GAIN = 0.004, 0.08
"""The share by which stretching must raise a part's harmonic sums, and the most that one counts."""

DOUBT = {"struck": 0.5, "bowed": 3.0, "wind": 3.0, "voice": 6.0}
"""Factors on that share, by the family that a part is named after. A bow or a breath locks the
partials to harmonics, so there a small gain is chance, and stretching would cost a decibel."""


def string_ratios(pitch: Tensor, stiffness: Tensor | float, partials: int) -> Tensor:
    """`partial_ratios` at each pitch, where ``stiffness`` is B at middle C."""
    growth = torch.exp2((pitch.clamp(min=FLAT_BELOW) - 60) / DOUBLING)
    return partial_ratios(stiffness * growth, partials)


class Series(nn.Module):
    """The harmonic series, and the base class of others.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.priors import Series
        >>> class OddPartials(Series):
        ...     def forward(self, slots, factors):
        ...         return (2 * slots.number - 1).expand(len(slots.notes), -1)
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> fit = ComplexBasis(series=OddPartials(), partials=4).fit(piece.audio, 8000, piece.notes)
        >>> fit.slots.ratio[0]
        tensor([1., 3., 5., 7.])
    """

    def forward(self, slots: Slots, factors: Factors) -> Tensor | None:
        """Each partial's frequency over the fundamental's, ``[notes, partials]``; None for 1, 2, 3…

        ``factors`` is an NMF of the recording, whose templates show where each key's partials are.
        """
        return None


class StiffString(Series):
    """Partial p at p·√((1 + Bp²)/(1 + B)), as on a piano or a guitar (Fletcher, 1964).

    B is found for each pitch of each part, with the help of the pitches around it. It is 0 for a
    part whose partials are not clearly stretched.

    Examples:
        >>> import torch
        >>> from torchphase import ComplexBasis, Notes
        >>> from torchphase.priors import StiffString
        >>> p = torch.arange(1.0, 13)
        >>> hertz = 261.6 * p * (1 + 5e-4 * p**2).sqrt()
        >>> string = torch.cos(2 * torch.pi * hertz * torch.arange(8000)[:, None] / 8000) @ (1 / p)
        >>> notes = Notes.from_rows([(0, 1, 60, "piano")])
        >>> fit = ComplexBasis(series=StiffString()).fit(string, 8000, notes)
        >>> round(float(fit.slots.ratio[0, 11]), 1), round(float(hertz[11] / hertz[0]), 1)
        (12.4, 12.4)
    """

    @torch.no_grad()
    def forward(self, slots: Slots, factors: Factors) -> Tensor:
        pitch = slots.key_pitch
        number = slots.number
        like = slots.number
        steps = torch.arange(STIFFNESS_STEPS + 1, device=like.device).to(like)
        low, high = STIFFNESS_RANGE
        tried = low * (high / low) ** ((steps - 1) / (STIFFNESS_STEPS - 1)) * (steps > 0)
        ratio = string_ratios(pitch.view(-1, 1), tried, len(number))

        fundamental = (midi_to_hz(pitch) / slots.stft.bin_width).view(-1, 1, 1)
        tuning = torch.linspace(-1, 1, TUNING_STEPS, dtype=like.dtype, device=like.device)
        key = torch.arange(len(ratio), device=like.device)
        templates = factors.templates.mean(1)
        in_band = (fundamental * number * HIGHEST_BEND < slots.stft.bins - 3).to(like)
        bends = torch.exp2(tuning * (TUNING_CENTS / 1200))
        spectra = templates.flatten(0, 1).sqrt()
        score = harmonic_sum(spectra, key[:, None], fundamental * ratio, bends, in_band).amax(-1)
        gain = ((score + 1e-9) / (score[:, :1] + 1e-9) - 1).view(*pitch.shape, -1)

        heard = (factors.activations.sum(1) * templates.sum(2)).sqrt()
        weight = (slots.key_part[:, None] == slots.key_part) * heard[:, None]
        of_part = weight @ gain.clamp(-MOST_GAIN, MOST_GAIN)
        stretched = of_part.amax(2) > LEAST_GAIN * _doubt(slots) * weight.sum(2)
        near = weight * torch.exp(-(pitch[..., None] - pitch[:, None]).abs() / KINSHIP)
        best = (near @ (gain / MOST_GAIN).asinh()).argmax(2) * stretched
        return ratio[key, best.flatten()][slots.note_key]


def _doubt(slots: Slots) -> Tensor:
    """`DOUBT` as ``[recordings, keys]``."""
    each = torch.tensor([DOUBT.get(family, 1.0) for family in slots.families], device="cpu")
    return each.view(slots.recordings, -1)[:, slots.keys.part].to(slots.number)
