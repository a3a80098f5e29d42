"""The prior of formulas: steady notes are held tight, and lively ones loosely."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.masks import masked, soft_masks
from torchphase.dsp.phasors import magnitude, power
from torchphase.optim.chain import difference
from torchphase.optim.parameters import Constants
from torchphase.priors.base import Estimate, Hyperparameters, Leftover, Prior
from torchphase.priors.constants import PriorConstants
from torchphase.priors.pooling import Pool
from torchphase.score.factors import Factors, harmonic_templates

MEDIUM, LONG = 0.06, 0.12
"""Seconds over which variance and level are smoothed."""

REFERENCE_HOP = 0.0155
"""The stiffness constants hold at this hop, and scale as a random walk's do at others."""

REFERENCE_HZ = 430.0
"""The phase stiffness holds at this fundamental, and for the same bend in cents at others."""

ATTACK, EDGE = 0.035, 0.01
"""Seconds: the length of an attack, and of the passage into or out of the steady state."""

GLIDE = 370.0
"""Cents per second that count as one unit of vibrato."""

MOST_VIBRATO = 10.0
CENTS_PER_NEPER = 1200 / math.log(2)

PASSAGE = 0.5
"""Seconds either side of a frame that set its floor too. No more, or a loud passage would drown
a quiet one."""

REFERENCE_BINS = 256
"""A frame's power is spread over this many bins, whatever the bandwidth, to set the floor."""

TEMPLATE_UPDATES = 2
TAIL_SECONDS = 0.15
"""Time constant with which a note's claim on the leftover dies away, for the room's sake."""

LINGERING_SECONDS = 4 * TAIL_SECONDS
"""That claim ends after so long."""


class FixedPrior(Prior):
    """Variances, stiffnesses and shares by formulas, whose constants are its parameters.

    `Estimate`, `Hyperparameters` and `Leftover` give the shapes and units.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.priors import FixedPrior
        >>> model = ComplexBasis(prior=FixedPrior())
        >>> {parameter.shape for parameter in model.parameters()}  # scalars, and no network
        {torch.Size([])}
    """

    def __init__(self) -> None:
        super().__init__()
        self.constants = Constants(PriorConstants())

    def forward(self, estimate: Estimate) -> Hyperparameters:
        return _hyperparameters(estimate, self.constants(estimate.gain))

    def share(self, leftover: Leftover) -> tuple[Tensor, Tensor]:
        """Near a fitted partial the leftover follows the means' power, and elsewhere an NMF."""
        _, claims, reserve = self._claims(leftover)
        return leftover.means, soft_masks(claims, reserve)

    def _claims(self, leftover: Leftover) -> tuple[Tensor, Tensor, Tensor]:
        """Each part's by an NMF of the leftover, the same with its mean's, and the residual's."""
        c = self.constants(leftover.cells)
        start = leftover.factors
        target = torch.cat([magnitude(leftover.error), leftover.above], -1)
        combs = harmonic_templates(
            start.keys, leftover.stft, target, c.leftover_between, leftover.cells
        )
        templates = combs[:, None] * start.templates.amax(-1, keepdim=True)
        factors = Factors(lingering_activations(leftover, c), templates, start.keys)
        for _ in range(TEMPLATE_UPDATES):
            factors = factors.with_new_templates(target)
        if start.presence is not None:  # the updates have made up for small activations
            factors = replace(factors, activations=factors.activations * start.presence_by_key())
        reserve = c.unclaimed * target.square() + 1e-12
        factorised = factors.by_part().square()
        claims = factorised.clone()
        claims[..., : leftover.means.shape[-1]].addcmul_(power(leftover.means), c.leftover_means)
        return factorised, claims, reserve


def _hyperparameters(estimate: Estimate, c: PriorConstants) -> Hyperparameters:
    slots = estimate.slots
    gain, phase, partials = estimate.gain, estimate.phase, estimate.partials
    fundamental, misfit = estimate.fundamental, estimate.misfit
    energy = gain.square()
    strength = power(partials)
    pool = Pool(estimate, c)
    unit = CENTS_PER_NEPER / GLIDE / slots.stft.frame_period
    glide = difference(fundamental) / slots.centre * unit
    glide = (glide.square() * slots.link).clamp(max=MOST_VIBRATO)
    vibrato = slots.expand(slots.mean(glide, energy * slots.inside.square()))
    attack = torch.sigmoid((ATTACK - slots.since_onset) / EDGE)
    release = torch.sigmoid((slots.since_offset + c.release_start) / EDGE)
    loudness = slots.expand(slots.mean(energy, slots.live))
    pace = slots.link * (REFERENCE_HOP / slots.stft.frame_period)
    number = slots.number[:, None]

    own = slots.mean(strength, energy)
    expected = pool.powers(own)
    direction = pool.directions(slots.mean(partials, energy))
    template = c.phase_weight * expected.sqrt() * direction
    doubt = (
        c.template_variance * expected * (1 - 0.9 * power(direction)) * slots.count[:, None, None]
    )

    drift = c.drift * number**c.drift_slope * expected**c.drift_exponent
    lively = 1 + c.drift_attack * attack + c.drift_vibrato * vibrato

    shape = slots.expand(expected)
    level = slots.smooth(energy, LONG)[:, None, None]
    restless = 1 + c.stray_attack * attack + c.stray_release * release + c.stray_vibrato * vibrato
    variance = c.stray_mean * energy[:, None, None] * strength + c.stray_level * level * shape
    variance = variance * (restless[:, None, None] * number**c.stray_slope)
    variance = variance + c.stray_own * misfit + c.stray_note * misfit.sum(1, keepdim=True) * shape

    step = difference(phase).to(gain) * slots.link
    register = (slots.centre * (slots.stft.bin_width / REFERENCE_HZ)).square()
    return Hyperparameters(
        variance=slots.smooth(variance, MEDIUM),
        floor=_noise_floor(estimate, c),
        template=slots.expand(template),
        template_weight=slots.expand(1 / doubt),
        drift_stiffness=(pace / lively)[:, None, None] / slots.expand(drift),
        gain_stiffness=c.gain_stiffness * pace / loudness / (1 + c.gain_edges * (attack + release)),
        gain_weight=c.gain_outside * (1 - slots.inside).square() / loudness + 1e-6,
        advance=slots.smooth(step, MEDIUM) / (slots.smooth(slots.link, MEDIUM) + 1e-9),
        phase_stiffness=c.phase_stiffness * pace / register,
    )


def _noise_floor(estimate: Estimate, c: PriorConstants) -> Tensor:
    frame_power = estimate.frame_power / REFERENCE_BINS
    reach = round(PASSAGE / estimate.slots.stft.frame_period)
    each = frame_power.mean(0).view(estimate.slots.recordings, -1)
    around = pad(each, (reach, reach)).unfold(1, 2 * reach + 1, 1).mean(2).flatten()
    broadband = c.floor_frame * frame_power + c.floor_passage * around + 1e-8
    return torch.addcmul(broadband[..., None], c.floor_factors, estimate.background)


def lingering_activations(leftover: Leftover, c: PriorConstants) -> Tensor:
    """The NMF's activations as the long window sees them, with a tail after each note."""
    values = leftover.factors.activations
    period = leftover.frame_period
    long = leftover.stft
    window = long.size / long.sample_rate
    frames = leftover.error.shape[-2]
    steps = range(-round((window / 2 + LINGERING_SECONDS) / period), round(window / 2 / period) + 1)
    shift = torch.arange(steps.start, steps.stop, device=values.device)
    lag = -shift.to(values) * period
    kernel = torch.cos((lag / window).clamp(-0.5, 0.5) * torch.pi).square()
    kernel = kernel + c.leftover_tail * (lag > 0) * torch.exp(-lag.abs() / TAIL_SECONDS)
    centre = torch.arange(frames, device=values.device) * (long.frame_period / period)
    index = (centre.round().long()[:, None] + shift).clamp(0, values.shape[1] - 1)
    smoothed = (kernel / kernel.sum()) @ values[:, index]
    return masked(smoothed, None if leftover.live is None else leftover.live[0, ..., None])
