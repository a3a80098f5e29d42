"""The `Prior` that a fit so far suggests: steady notes are held tight, lively ones loosely."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp import Stft
from torchphase.dsp.basics import power
from torchphase.dsp.tridiagonal import difference
from torchphase.models.complex_basis.constants import Constants
from torchphase.models.complex_basis.objective import Objective, Prior, State
from torchphase.models.complex_basis.pooling import Pool
from torchphase.models.complex_basis.slots import HIGHEST_BEND, Slots
from torchphase.models.factors import Factors

SHORT, MEDIUM, LONG = 0.03, 0.06, 0.12
"""Seconds over which frequency, variance and level are smoothed."""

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


def normalised(slots: Slots, state: State) -> State:
    """The same sound with each note's partials at unit norm, so that the gain holds its level."""
    norm = (slots.mean(power(state.partials).sum((1, 2)), state.gain.square()) + 1e-6).sqrt()
    norm = slots.expand(norm)
    return State(
        (state.gain * norm).clamp(min=1e-6), state.phase, state.partials / norm[:, None, None]
    )


def fundamental_of(slots: Slots, state: State) -> Tensor:
    """ω_1 in bins, from the slope of Θ."""
    step, energy = difference(state.phase).to(slots.link) * slots.link, state.gain.square() + 1e-9
    sides = slots.link + slots.link.roll(-1)
    slope = (step + step.roll(-1)) * (slots.stft.size / (2 * torch.pi * slots.stft.hop))
    slope = torch.where(sides > 0, slope / sides.clamp(min=1), slots.nominal)
    smoothed = slots.smooth(slope * energy, SHORT) / slots.smooth(energy, SHORT)
    return ((slope + smoothed) / 2).clamp(
        slots.nominal / HIGHEST_BEND, slots.nominal * HIGHEST_BEND
    )


def noise_floor(spectrogram: Tensor, stft: Stft, factors: Factors, c: Constants) -> Tensor:
    """The variance of all that is no fitted partial, shaped as the spectrogram."""
    frame_power, reach = (
        power(spectrogram).sum(-1) / REFERENCE_BINS,
        round(PASSAGE / stft.frame_period),
    )
    around = pad(frame_power.mean(0), (reach, reach)).unfold(0, 2 * reach + 1, 1).mean(1)
    broadband = c.floor_frame * frame_power + c.floor_passage * around + 1e-8
    return c.floor_factors * factors.total().square() + broadband[..., None]


def estimate_objective(
    slots: Slots,
    observed: Tensor,
    floor: Tensor,
    pool: Pool,
    constants: Constants,
    state: State,
    misfit: Tensor,
) -> Objective:
    """``misfit`` is the power by which each partial last strayed from its mean."""
    c, (gain, phase, partials) = constants, state
    energy, strength = gain.square(), power(partials)
    fundamental = fundamental_of(slots, state).detach()
    glide = (
        difference(fundamental)
        / slots.nominal
        * (CENTS_PER_NEPER / GLIDE / slots.stft.frame_period)
    )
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
    register = (slots.nominal * (slots.stft.bin_width / REFERENCE_HZ)).square()
    prior = Prior(
        variance=slots.smooth(variance, MEDIUM),
        floor=floor,
        template=slots.expand(template),
        template_weight=slots.expand(1 / doubt),
        drift_stiffness=(pace / lively)[:, None, None] / slots.expand(drift),
        gain_stiffness=c.gain_stiffness * pace / loudness / (1 + c.gain_edges * (attack + release)),
        gain_weight=c.gain_outside * (1 - slots.inside).square() / loudness + 1e-6,
        advance=slots.smooth(step, MEDIUM) / (slots.smooth(slots.link, MEDIUM) + 1e-9),
        phase_stiffness=c.phase_stiffness * pace / register,
    )
    return Objective(slots, observed, fundamental, prior)
