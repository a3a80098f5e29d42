"""A first fit, close enough that the solvers do not fall into a wrong turn of a high partial."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchphase.dsp.linear import over_channels, taken
from torchphase.dsp.peaks import harmonic_sum
from torchphase.dsp.phasors import angle, magnitude, power
from torchphase.gradients import steering
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.models.complex_basis.constants import SolverConstants
from torchphase.models.complex_basis.objective import in_a_row
from torchphase.models.complex_basis.partials import rotation
from torchphase.priors import Series
from torchphase.score.factors import Factors, harmonic_templates
from torchphase.score.slots import Slots

SILENCE = 1e-5
"""A power 74 dB under the working level. Below it a bin fades out, which keeps gradients finite."""

NMF_ITERATIONS = 4
SEARCH_CENTS = 70
SEARCH_CANDIDATES = 15
SEARCH_PARTIALS = 10
SEARCH_SECONDS = 0.06
REFINING_PARTIALS = (4, 8, 16)
"""Θ is refined from low partials first, because their phase differences cannot wrap."""

SMOOTHING_SECONDS = 0.03
"""The first gains, and the corrections to Θ, are smoothed over this long."""


@dataclass(frozen=True)
class Start:
    """A first fit of Eq. 8, at the working level.

    Attributes:
        slots: With their partials where the series puts them.
        gain: g_r(n), ``[slots]``.
        phase: Θ_r(n), ``[slots]``, unwrapped radians in float64.
        partials: a_p·exp(jΔφ_p), ``[slots, partials, channels]``.
        trust: ``[notes, partials]``: how much of each partial's bins is its own, from 0 to 1.
        factors: An NMF of the recording.
        heard: ``[slots, partials, channels]``: the recording's power at each partial.
        background: ``[channels, frames, bins]``: the power of the factors.

    Examples:
        >>> from dataclasses import fields
        >>> from torchphase.models import Start
        >>> [field.name for field in fields(Start)][:4]
        ['slots', 'gain', 'phase', 'partials']
    """

    slots: Slots
    gain: Tensor
    phase: Tensor
    partials: Tensor
    trust: Tensor
    factors: Factors
    heard: Tensor
    background: Tensor


class Initialiser(nn.Module):
    """Starts Eq. 8 from a short NMF, a harmonic-sum search and phase differences between frames.

    Examples:
        >>> from dataclasses import replace
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.models import Initialiser
        >>> class Silent(Initialiser):
        ...     def forward(self, *arguments):
        ...         usual = super().forward(*arguments)
        ...         return replace(usual, gain=1e-3 * usual.gain)
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> models = ComplexBasis(initialiser=Silent()), ComplexBasis()
        >>> silent, usual = (model.fit(piece.audio, 8000, piece.notes) for model in models)
        >>> bool(silent.costs[0] > usual.costs[0])
        True
    """

    def forward(
        self, slots: Slots, spectrogram: Tensor, series: Series, constants: SolverConstants
    ) -> Start:
        """``spectrogram`` is ``[recordings, channels, frames, bins]``."""
        return _start(slots, spectrogram, series, constants)


def _start(slots: Slots, spectrogram: Tensor, series: Series, constants: SolverConstants) -> Start:
    strength = power(spectrogram)
    target = strength * (strength + SILENCE).rsqrt()
    factors, activations = _factorise(slots, target, constants)
    if (ratio := series(slots, factors)) is not None:
        slots = slots.stretched(ratio)
    templates = factors.templates.mean(1).flatten(0, 1)
    background = in_a_row(factors.total())
    target = in_a_row(target)
    spectrogram = in_a_row(spectrogram)
    expected = _at_partials(slots, templates, slots.expand(slots.note_key))
    expected = expected * activations[:, None] * slots.in_band
    total = _at_partials(slots, background.mean(0), slots.frame)
    fundamental = _search(slots, target.mean(0), (expected / (total + 1e-9)).detach())

    channels = len(spectrogram)
    atoms = Atoms.of_notes(slots, fundamental, channels)
    claim = ((expected + 1e-6) ** constants.start_claim)[..., None].expand(-1, -1, channels)
    share = atoms.share(claim, atoms.squared.place(claim) + 1e-12)
    heard = atoms.amplitudes(spectrogram)
    seen = heard * share**constants.start_share
    trust = (over_channels(share) / channels) ** constants.start_trust * slots.in_band
    phase = track_phase(slots, fundamental, steering(seen), steering(trust))
    gain = (slots.smooth(power(seen).sum((1, 2)), SMOOTHING_SECONDS) + 1e-8).sqrt()
    turn = rotation(slots, phase)
    partials = slots.expand(slots.mean(seen * turn.conj() / gain[:, None, None], gain.square()))
    trust = slots.mean(trust, gain.square())
    if slots.presence is not None:
        gain = gain * slots.expand(slots.presence)
    return Start(slots, gain, phase, partials, trust, factors, power(heard), background.square())


def _factorise(slots: Slots, target: Tensor, constants: SolverConstants) -> tuple[Factors, Tensor]:
    """The factors, and each slot's activation: repeated notes divide their key's."""
    keys = len(slots.keys.part)
    inside = slots.inside * slots.live
    cell = slots.frame * keys + slots.expand(slots.note_key) % keys

    def rolled(values: Tensor) -> Tensor:
        return (
            target.new_zeros(slots.frames * keys)
            .index_add_(0, cell, values)
            .view(len(target), -1, keys)
        )

    weight = inside if slots.presence is None else inside * slots.expand(slots.presence)
    roll = rolled(weight)
    combs = harmonic_templates(slots.keys, slots.stft, target, constants.start_between)
    factors = Factors(roll, combs[:, None].expand(-1, target.shape[1], -1, -1), slots.keys)
    for _ in range(NMF_ITERATIONS):
        factors = factors.with_new_activations(target).with_new_templates(target)
    if slots.presence is not None:  # the updates have made up for a lone note's small start
        present = rolled(weight * slots.expand(slots.presence)) / (roll + 1e-9)
        factors = replace(factors, activations=factors.activations * present, presence=present)
    return factors, taken(factors.activations, cell) * weight / (taken(roll, cell) + 1e-9)


def _at_partials(slots: Slots, rows: Tensor, row: Tensor) -> Tensor:
    """``rows[row]`` averaged over three bins around each written partial."""
    padded = pad(rows, (1, 1))
    mean = (padded[:, :-2] + padded[:, 2:]).add_(rows).div_(3)
    bins = (slots.centre[:, None] * slots.ratio).round().long().clamp(max=slots.stft.bins - 1)
    return taken(mean, row[:, None] * slots.stft.bins + bins)


def _search(slots: Slots, target: Tensor, share: Tensor) -> Tensor:
    """Each slot's fundamental in bins: where the partials that are mostly its own sum highest."""
    steps = torch.arange(SEARCH_CANDIDATES, dtype=target.dtype, device=target.device)
    ratio = torch.exp2((2 * steps / (SEARCH_CANDIDATES - 1) - 1) * (SEARCH_CENTS / 1200))
    position = slots.centre[:, None] * slots.ratio[:, :SEARCH_PARTIALS]
    weight = share[:, :SEARCH_PARTIALS].clamp(max=1).sqrt()
    score = harmonic_sum(target.detach().sqrt(), slots.frame, position, ratio, weight)
    score = slots.smooth(score, SEARCH_SECONDS) + slots.expand(slots.mean(score, slots.inside))
    return slots.centre * ratio[score.argmax(1)]


def track_phase(slots: Slots, fundamental: Tensor, seen: Tensor, trust: Tensor) -> Tensor:
    """Θ as the running sum of the step that the partials' phase differences agree on."""
    advance = torch.pi * slots.stft.hop / slots.stft.size * (fundamental + fundamental.roll(1))
    change = over_channels(seen * seen.roll(1, 0).conj())
    strength = over_channels(power(seen))
    audible = strength / (strength + SILENCE)
    weight = magnitude(change).sqrt() * audible * audible.roll(1, 0) * trust * slots.link[:, None]
    for top in REFINING_PARTIALS:
        error = angle(change[:, :top] * rotation(slots, -advance)[:, :top, 0])
        sums = (weight[:, :top] * error).sum(1), (weight * slots.ratio)[:, :top].sum(1)
        error, total = slots.smooth(torch.stack(sums, 1), SMOOTHING_SECONDS).unbind(1)
        advance = advance + error / (total + 1e-3)  # in silence the step stays
    return slots.running_sum(advance * slots.link)
