"""A first fit, close enough that the solvers do not fall into a wrong turn of a high partial."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchphase.dsp.peaks import harmonic_sum
from torchphase.dsp.phasors import magnitude, power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.models.complex_basis.constants import SolverConstants
from torchphase.models.complex_basis.objective import State, activation, flattened, rotation
from torchphase.priors import Series
from torchphase.score.factors import Factors, harmonic_templates
from torchphase.score.slots import Slots

NMF_ITERATIONS = 4
SEARCH_CENTS = 70
SEARCH_CANDIDATES = 15
SEARCH_PARTIALS = 10
SEARCH_SECONDS = 0.06
REFINING_PARTIALS = (4, 8, 16)
"""Θ is refined from low partials first, because their phase differences cannot wrap."""


class Start(NamedTuple):
    slots: Slots
    """With their partials where the series puts them."""
    state: State
    trust: Tensor
    """``[notes, partials]``: how much of each partial's bins is its own, from 0 to 1."""
    factors: Factors
    heard: Tensor
    """``[slots, partials, channels]``: the recording's power at each partial."""


def initialise(
    slots: Slots, spectrogram: Tensor, series: Series, constants: SolverConstants
) -> Start:
    """From a short NMF, a harmonic-sum search and phase differences between frames."""
    target = magnitude(spectrogram)
    factors, activations = _factorise(slots, target, constants)
    if (ratio := series(slots, factors)) is not None:
        slots = slots.stretched(ratio)
    expected = _at_partials(slots, factors.templates.mean(0), slots.expand(slots.note_key))
    expected = expected * activations[:, None] * slots.in_band
    total = _at_partials(slots, factors.total().mean(0), slots.frame)
    fundamental = _search(slots, target.mean(0), (expected / (total + 1e-9)).detach())

    atoms, channels = Atoms(slots, fundamental, len(spectrogram)), len(spectrogram)
    claim = ((expected + 1e-6) ** constants.start_claim)[..., None].expand(-1, -1, channels)
    share = claim * atoms.pick_power(1 / (atoms.place_power(claim) + 1e-12)) / HANN_ENERGY
    share = share.clamp(1e-6, 1)
    heard = atoms.pick(flattened(spectrogram)) / HANN_ENERGY
    seen = heard * share**constants.start_share
    trust = share.mean(-1) ** constants.start_trust * slots.in_band
    phase = _track_phase(slots, fundamental, seen.detach(), trust.detach())
    gain = (slots.smooth(power(seen).sum((1, 2)), 0.03) + 1e-8).sqrt()
    turned_back = seen * activation(slots, 1 / gain, phase).conj()
    partials = slots.expand(slots.mean(turned_back, gain.square()))
    return Start(
        slots, State(gain, phase, partials), slots.mean(trust, gain.square()), factors, power(heard)
    )


def _factorise(slots: Slots, target: Tensor, constants: SolverConstants) -> tuple[Factors, Tensor]:
    """The factors, and each slot's activation: repeated notes divide their key's."""
    cell, inside = (slots.frame, slots.expand(slots.note_key)), slots.inside * slots.live
    roll = target.new_zeros(slots.frames, len(slots.keys.part)).index_put_(cell, inside, True)
    templates = harmonic_templates(slots.keys, slots.stft, target, constants.start_between)
    factors = Factors(roll, templates.expand(len(target), -1, -1), slots.keys)
    for _ in range(NMF_ITERATIONS):
        factors = factors.with_new_activations(target).with_new_templates(target)
    return factors, factors.activations[cell] * inside / (roll[cell] + 1e-9)


def _at_partials(slots: Slots, rows: Tensor, row: Tensor) -> Tensor:
    """``rows[row]`` summed over three bins round each written partial."""
    summed = torch.nn.functional.avg_pool1d(rows[None], 3, 1, 1)[0]
    bins = (slots.nominal[:, None] * slots.ratio).round().long().clamp(max=slots.stft.bins - 1)
    return summed.take(row[:, None] * slots.stft.bins + bins)


def _search(slots: Slots, target: Tensor, share: Tensor) -> Tensor:
    """Each slot's fundamental in bins: where the partials that are mostly its own sum highest."""
    steps = torch.arange(SEARCH_CANDIDATES, dtype=target.dtype, device=target.device)
    ratio = torch.exp2((2 * steps / (SEARCH_CANDIDATES - 1) - 1) * (SEARCH_CENTS / 1200))
    position = slots.nominal[:, None] * slots.ratio[:, :SEARCH_PARTIALS]
    weight = share[:, :SEARCH_PARTIALS].clamp(max=1).sqrt()
    score = harmonic_sum(target.detach().sqrt(), slots.frame, position, ratio, weight)
    score = slots.smooth(score, SEARCH_SECONDS) + slots.expand(slots.mean(score, slots.inside))
    return slots.nominal * ratio[score.argmax(1)]


def _track_phase(slots: Slots, fundamental: Tensor, seen: Tensor, trust: Tensor) -> Tensor:
    """Θ as the running sum of the step that the partials' phase differences agree on."""
    advance = torch.pi * slots.stft.hop / slots.stft.size * (fundamental + fundamental.roll(1))
    change = (seen * seen.roll(1, 0).conj()).sum(-1)
    weight = magnitude(change).sqrt() * trust * slots.link[:, None]
    for top in REFINING_PARTIALS:
        error = (change[:, :top] * rotation(slots, -advance)[:, :top, 0]).angle()
        sums = (weight[:, :top] * error).sum(1), weight[:, :top] @ slots.number[:top]
        error, total = slots.smooth(torch.stack(sums, 1), 0.03).unbind(1)
        advance = advance + error / (total + 1e-9)
    return slots.running_sum(advance * slots.link)
