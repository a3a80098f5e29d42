"""How strongly each pitch sounds: sparse KL-NMF of the peaks with fixed harmonic templates."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchphase.dsp.tuning import midi_to_hz
from torchphase.priors.series import string_ratios
from torchphase.progress import Progress, iterate
from torchphase.transcription.spectrum import AXIS_CELLS, axis_position

LOWEST, HIGHEST, STEPS = 28, 100, 5
"""Templates lie from E1 to E7, five to the semitone."""

PARTIALS = 20
SLOPE, CUTOFF = 0.4, 2500.0
"""Compressed generic partials fall as p^-0.4, and faster above 2500 Hz."""

STIFFNESS, TRIAL_FRAMES, TRIAL_ITERATIONS = 1.2e-4, 100, 8
"""The inharmonicity at middle C of templates for strings. A short trial on so many frames shows
whether those explain the peaks better than harmonic ones."""

PARTIAL_WIDTH = 0.8
"""The standard deviation of a template's partial, in cells."""

SHARED_BINS, SHARED_RATIO = 1.5, 0.003
"""Two partials disturb each other within this many bins, plus 5 cents of doubt about pitch."""

NOISE_WIDTH = 20
"""Cells between the broad templates that take up peaks which belong to no note."""

ITERATIONS, FREE_ITERATIONS = 15, 3
WEAK_SHARE, SUPPORT_FRAMES = 0.04, 7
"""After the free iterations, a pitch with under 4 % of the peaks around it is made to shrink."""

TINY = 1e-9
"""Keeps quotients finite, and activations out of the slow denormal range."""


def pitch_grid(like: Tensor) -> Tensor:
    """The templates' fractional MIDI numbers."""
    steps = torch.arange((HIGHEST - LOWEST + 1) * STEPS, dtype=like.dtype, device=like.device)
    return LOWEST + (steps - STEPS // 2) / STEPS


def partial_frequencies(pitch: Tensor) -> Tensor:
    """Hz, ``[..., PARTIALS]``."""
    return midi_to_hz(pitch)[..., None] * torch.arange(1, PARTIALS + 1, device=pitch.device)


def meets(position: Tensor, fundamental: Tensor) -> Tensor:
    """Whether a partial lies on one of another note's. Both arguments are in bins."""
    nearest = (position / fundamental).round().clamp(1, PARTIALS) * fundamental
    return (position - nearest).abs() < SHARED_BINS + SHARED_RATIO * position


def generic_heights(pitch: Tensor) -> Tensor:
    """The compressed partials of an instrument of which nothing is known, ``[..., PARTIALS]``."""
    frequency = partial_frequencies(pitch)
    return (frequency / frequency[..., :1]) ** -SLOPE * (1 + (frequency / CUTOFF) ** 2).rsqrt()


def combs(pitch: Tensor, heights: Tensor, top: float, stiffness: float = 0.0) -> Tensor:
    """Templates ``[pitches, cells]`` that sum to 1, or to 0 if no partial lies below ``top`` Hz."""
    frequency = midi_to_hz(pitch)[:, None] * string_ratios(pitch, stiffness, PARTIALS)
    position = axis_position(frequency)[..., None]
    cell = position.round().long() + torch.arange(-3, 4, device=pitch.device)
    lobe = torch.exp(-0.5 * ((cell - position) / PARTIAL_WIDTH) ** 2)
    lobe = lobe * (heights * (frequency < top))[..., None]
    templates = lobe.new_zeros(len(pitch), AXIS_CELLS)
    templates.scatter_add_(1, cell.clamp(0, AXIS_CELLS - 1).flatten(1), lobe.flatten(1))
    return normalize(templates, p=1, dim=1)


def best_combs(peaks: Tensor, pitch: Tensor, heights: Tensor, top: float) -> Tensor:
    """The `combs` of harmonic tones or of stiff strings, whichever fit the peaks better."""
    both = torch.stack([combs(pitch, heights, top, stiffness) for stiffness in (0.0, STIFFNESS)])
    templates = torch.cat([both, _noise_templates(peaks).expand(2, -1, -1)], 1)
    some = peaks[:: len(peaks) // TRIAL_FRAMES + 1]
    gains = some @ templates.mT + TINY
    for _ in range(TRIAL_ITERATIONS):
        gains = (gains * (some / (gains @ templates + TINY) @ templates.mT)).clamp(min=TINY)
    harmonic, stiff = (some * (gains @ templates + TINY).log()).sum((1, 2))
    return both[1].where(stiff > harmonic, both[0])


def activations(peaks: Tensor, templates: Tensor, progress: Progress | None = None) -> Tensor:
    """The part of ``peaks`` that each template explains, ``[frames, pitches]``.

    The update is that of Lee and Seung (2001). Left alone it would spread a note over the pitches
    of its partials wherever the timbre departs from the template; `_shrinkage` prevents that.
    """
    count, total = len(templates), peaks.sum(1, keepdim=True) + TINY
    templates = torch.cat([templates, _noise_templates(peaks)])
    gains = (peaks @ templates.T).add_(TINY)
    for index in iterate(ITERATIONS, progress):
        model = (gains @ templates).add_(TINY)
        gains *= torch.div(peaks, model, out=model) @ templates.T
        if index >= FREE_ITERATIONS:
            gains[:, :count] *= _shrinkage(gains[:, :count] / total)
        gains.clamp_(min=TINY)
    return gains[:, :count]


def _shrinkage(share: Tensor) -> Tensor:
    """From 1/2 for a pitch with no support in its neighbourhood to 1 for a strong one."""
    near = pad(share, (1, 1, SUPPORT_FRAMES // 2, SUPPORT_FRAMES // 2))
    near = (near[:, :-2] + near[:, 1:-1]).add_(near[:, 2:]).unfold(0, SUPPORT_FRAMES, 1).sum(-1)
    weak = WEAK_SHARE * SUPPORT_FRAMES
    return (near + weak).div_(near.add_(2 * weak))


def _noise_templates(like: Tensor) -> Tensor:
    cell = torch.arange(AXIS_CELLS, dtype=like.dtype, device=like.device)
    centre = torch.arange(0, AXIS_CELLS + NOISE_WIDTH - 1, NOISE_WIDTH, device=like.device)
    return normalize((1 - (cell - centre[:, None]).abs() / NOISE_WIDTH).clamp(min=0), p=1, dim=1)
