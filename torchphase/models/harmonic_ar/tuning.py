"""Pitch and inharmonicity: a search over magnitudes, then corrections from the phases."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.peaks import harmonic_sum
from torchphase.dsp.phasors import angle, phasor, power
from torchphase.dsp.stft import fast_size
from torchphase.dsp.tuning import partial_ratios
from torchphase.models.harmonic_ar.fit import HarmonicFit
from torchphase.models.harmonic_ar.grid import Grid

SEARCH_WINDOW = 0.046
"""Seconds. A short basis would blur the partials that the search must tell apart."""

REACH, OFFSETS = 60.0, 25
"""Cents either way within which a pitch is sought, and the candidates in that range."""

STIFFNESS_RANGE, STIFFNESSES = (2e-5, 3e-2), 33
"""From a guitar's bass strings to a piano's top, in steps that move partial 20 by half a lobe."""

CENT = math.log(2) / 1200

PROBES = 5
"""Slots per note from which its tuning is judged."""

STIFFNESS_MARGIN, OFFSET_MARGIN = 0.05, 0.1
"""The share of the score that any stiffness, and the farthest pitch, must gain to be believed."""

SIGNIFICANT, SLIGHTEST = 5.0, 6e-5
"""A stiffness that the search did not find must reach this many standard errors, and this size:
the phases of a wind instrument's note may feign a smaller one."""

JITTER = 0.003
"""Variance in rad² of a phase that no signal-to-noise ratio removes."""

BY_CHANCE = 5.0
"""The signal-to-noise ratio that an empty partial may show. Its phase would confirm any guess."""

CLEAR = 10.0
"""The signal-to-noise ratio below which a phase slips too often to be given its full weight."""


class Comb:
    """Sums the roots of spectral magnitudes at the partials of candidate pitches.

    Args:
        signals: One channel of each recording.
        grid: The slots.
        partials: How many count.
        top: Hz above which none does.
    """

    def __init__(self, signals: Sequence[Tensor], grid: Grid, partials: int, top: float) -> None:
        like = signals[0]
        self._grid = grid
        self._partials = partials
        hops = [max(hop, round(SEARCH_WINDOW / 2 * grid.sample_rate)) for hop in grid.hops]
        sizes = [fast_size(8 * hop) for hop in hops]
        highest = top / grid.sample_rate
        width = int(highest * max(sizes)) + 2
        spectra = [
            _powers(signal, hop, size, int(highest * size), width)
            for signal, hop, size in zip(signals, hops, sizes, strict=True)
        ]
        self._spectra = torch.cat(spectra).sqrt_().sqrt_()
        hop, size, frames = grid.knot.new_tensor([hops, sizes, list(map(len, spectra))])
        first = (frames.cumsum(0) - frames)[grid.recording]
        hop = hop[grid.recording]
        self._frame = first + (grid.knot * grid.sizes.hop[grid.recording] + hop // 2) // hop
        self._per_hz = grid.at_slots(size.to(like) / grid.sample_rate)
        self._cents = torch.linspace(-REACH, REACH, OFFSETS, dtype=like.dtype, device=like.device)
        self._ratios = torch.exp2(self._cents / 1200)
        self._trust = 1 - OFFSET_MARGIN * (self._cents / REACH).square()

    def tuned_notes(self, f0: Tensor, *, stiff: bool) -> tuple[Tensor, Tensor]:
        """``f0[slots]`` with each note moved as a whole, and each note's inharmonicity.

        Only a note that sounds alone may be stiff: any other would bend toward foreign partials.
        """
        grid = self._grid
        count = grid.count.long()[:, None]
        spread = count * torch.arange(1, PROBES + 1, device=f0.device) // (PROBES + 1)
        probes = (grid.start[:, None] + spread).clamp(max=len(f0) - 1)
        low, high = map(math.log10, STIFFNESS_RANGE)
        stiffnesses = torch.logspace(
            low, high, STIFFNESSES * stiff, dtype=f0.dtype, device=f0.device
        )
        stiffnesses = pad(stiffnesses, (1, 0))
        ratios = partial_ratios(stiffnesses, self._partials)
        scores = f0.new_zeros(len(probes), len(ratios), OFFSETS)
        scores[:, 0] = self._note_scores(f0, probes, ratios[0]) * (1 + STIFFNESS_MARGIN)
        voices = torch.bincount(grid.row)[grid.row[probes]].amin(1)
        solo = (voices == 1).nonzero()[:, 0]
        if stiff and len(solo):
            own = probes[solo]
            scores[solo, 1:] = torch.stack([self._note_scores(f0, own, r) for r in ratios[1:]], 1)
        best = scores.flatten(1).argmax(1)
        cents = self._cents[best % OFFSETS] * (scores.amax((1, 2)) > 0)
        return f0 * torch.exp2(cents / 1200)[grid.note], stiffnesses[best // OFFSETS]

    def tuned_slots(self, f0: Tensor, inharmonicity: Tensor) -> Tensor:
        """``f0[slots]`` with each slot moved by itself, guided by its neighbours."""
        frequency = f0[:, None] * partial_ratios(inharmonicity, self._partials)[self._grid.note]
        scores = self._scores(torch.arange(len(f0), device=f0.device), frequency)
        linked = self._grid.continues[:, None] / 2
        scores = scores + linked * scores.roll(-1, 0) + (linked * scores).roll(1, 0)
        return f0 * torch.exp2(self._cents[scores.argmax(1)] * (scores.amax(1) > 0) / 1200)

    def _note_scores(self, f0: Tensor, probes: Tensor, ratios: Tensor) -> Tensor:
        """``[notes, offsets]`` for partials at ``ratios`` times the pitch of each probe."""
        return self._scores(probes, f0[probes, None] * ratios).sum(1)

    def _scores(self, slots: Tensor, frequency: Tensor) -> Tensor:
        """From ``frequency[..., partials]`` at ``slots[...]`` to ``[..., offsets]``."""
        position = frequency * self._per_hz[slots]
        return harmonic_sum(self._spectra, self._frame[slots], position, self._ratios) * self._trust


def _powers(signal: Tensor, hop: int, size: int, bins: int, width: int) -> Tensor:
    """``[frames, width]``: the first ``bins`` of spectra of that ``size``, and then zeros."""
    window = torch.hann_window(2 * hop, dtype=signal.dtype, device=signal.device)
    frames = pad(signal, (hop, 3 * hop)).unfold(0, 2 * hop, hop) * window
    return pad(power(torch.fft.rfft(frames, size)[:, :bins]), (0, width - bins))


def with_new_pitch(
    fit: HarmonicFit, uncertainty: Tensor, *, moving: bool, stiff: bool
) -> HarmonicFit:
    """Correct the frequencies by how far the amplitudes turn from one basis to the next.

    The likelihood hardly tells them, because free amplitudes absorb a small error as that turn.

    Args:
        fit: With amplitudes for its present frequencies.
        uncertainty: The amplitudes' posterior variance, ``[slots, partials]``.
        moving: Whether each slot has its own pitch.
        stiff: Whether to correct the inharmonicity.
    """
    grid = fit.grid
    advance = fit.frequency.double() * grid.slot_hop * (2 * math.pi / grid.sample_rate)
    amplitude = fit.amplitude.to(torch.complex128)
    turned = (amplitude.roll(-1, 1) * amplitude.conj()).sum(0)
    slip = angle(turned * phasor(-(advance + advance.roll(-1, 0)) / 2))

    ratio = power(amplitude).sum(0) / uncertainty.double().clamp(min=1e-30)
    ratio = (ratio - BY_CHANCE).relu()
    whole = (grid.knot > 0) & (grid.knot < (grid.sizes.length // grid.sizes.hop)[grid.recording])
    weight = ratio.square() / (ratio + CLEAR) / (1 + JITTER * ratio)
    weight = weight * torch.where(whole, 1.0, 0.1)[:, None]

    bend = torch.zeros_like(advance[:, 0])
    if moving:
        shared = torch.minimum(weight, weight.roll(-1, 0)) * grid.continues[:, None]
        shared = shared * (slip / 2).cos().pow(4) * advance
        information = (shared * advance).sum(1) + (REACH * CENT) ** -2
        step = (shared * slip).sum(1) / information
        slip = slip - step[:, None] * advance
        steps = grid.continues.double()
        bend = (step + step.roll(1)) / (steps + steps.roll(1)).clamp(min=1)

    shift, stiffening = _note_corrections(fit, slip / advance, weight, advance, stiff)
    change = (bend + shift[grid.note]).clamp(-REACH * CENT, REACH * CENT)
    stiffness = (fit.inharmonicity + stiffening).to(fit.inharmonicity.dtype)
    return replace(fit, f0=(fit.f0 * (1 + change)).to(fit.f0.dtype), inharmonicity=stiffness)


def _note_corrections(
    fit: HarmonicFit, error: Tensor, weight: Tensor, advance: Tensor, stiff: bool
) -> tuple[Tensor, Tensor]:
    """Each note's relative change of pitch, and its change of B.

    A weighted line through each partial's unwrapped phase gives its frequency, and a line through
    the partials gives both changes.
    """
    grid = fit.grid
    tiny = 1e-12
    time = grid.knot.double()[:, None]
    centre = grid.total(weight * time) / (grid.total(weight) + tiny)
    # The slope of a weighted line is a weighted mean of the steps between its points.
    leverage = (weight * (centre[grid.note] - time)).cumsum(0).clamp(min=0)
    leverage = leverage * grid.continues[:, None] * advance.square()
    information = grid.total(leverage)
    measured = grid.total(leverage * error) / (information + tiny)

    stiffness = fit.inharmonicity.double()[:, None]
    square = torch.arange(1, error.shape[1] + 1, device=error.device).square()
    stretch = (square / (1 + stiffness * square) - 1 / (1 + stiffness)) / 2  # ∂ ln f_n / ∂B
    trust = information
    prior = (REACH * CENT) ** -2
    for _ in range(3):  # reweighted, so that a partial whose phase slipped counts little
        total = trust.sum(1, keepdim=True) + prior
        mean_stretch = (trust * stretch).sum(1, keepdim=True) / total
        centred = stretch - mean_stretch
        certainty = (trust * centred.square()).sum(1, keepdim=True) + prior
        slope = (trust * centred * measured).sum(1, keepdim=True) / certainty
        slope = slope.clamp(-stiffness / 2, STIFFNESS_RANGE[1] - stiffness)
        evident = (slope * certainty.sqrt() > SIGNIFICANT) & (slope > SLIGHTEST)
        slope = slope * ((stiffness > 0) | evident) * stiff
        shift = (trust * measured).sum(1, keepdim=True) / total - slope * mean_stretch
        misfit = (measured - shift - slope * stretch).square()
        trust = information / (1 + information * misfit / CLEAR)
    return shift[:, 0], slope[:, 0]
