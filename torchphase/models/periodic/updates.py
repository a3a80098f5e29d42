"""The cyclic fit of Triki and Slock, §3.2 and §5: each factor of Eq. 4 given the other two.

``target`` and ``error`` are frames ``[knots, hop]`` of the source with the others cancelled, and
of what the model leaves of that. The two curves are smoothed in proportion to each note's
``misfit``: the power of that error over the note's own. So they are stiff while other sources
interfere, and tend to plain least squares as the model comes to explain the signal.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp.phasors import power
from torchphase.models.periodic.constants import PeriodicConstants
from torchphase.models.periodic.equations import normal_equations
from torchphase.models.periodic.synthesis import Interpolation, Tones, Wave
from torchphase.models.periodic.voices import Voice
from torchphase.optim.banded import solve_scalar_bands
from torchphase.optim.chain import ChainSolver
from torchphase.optim.conjugate_gradients import conjugate_gradients

SILENCE = 1e-14
"""A power that counts as nothing, in audio whose peak is 1."""

MISFITS = (1e-4, 10.0)
"""Bounds on the misfit, so that an exact fit stays regular and a buried note can still move."""

ENERGY_SPAN = 0.04
"""Seconds of Eq. 12's average: several periods of a low note, and of its beats with another."""

AMPLITUDE_RIDGE = 1e-5
"""Draws the amplitude to 0 where nothing else decides it."""

WIDEST_BEND = 0.12
"""The frequency stays within this share of the written one: about a whole tone."""


def refit(
    tones: Tones,
    wave: Wave,
    error: Tensor,
    c: PeriodicConstants,
    *,
    stepped: bool,
    limit: float,
    steps: int,
) -> tuple[Tones, Wave, Tensor]:
    """One cycle over warp, signature and amplitude. Returns the change of the error too.

    A note that may be absent is fitted as if it were certain, and only its presence is subtracted.
    """
    voice, envelope = tones.voice, tones.envelope()
    if voice.presence is not None:
        error = error - voice.withheld(envelope) * wave.value
    target = torch.addcmul(error, envelope, wave.value)
    level = voice.mean(tones.amplitude.square()) + SILENCE
    misfit = voice.expand((voice.mean(error.square().mean(1)) / level).clamp(*MISFITS))

    warp = next_warp(tones, envelope * wave.slope, error, misfit, c)
    tones = replace(tones, warp=rate_limited(voice, warp, limit))
    interpolation = Interpolation(voice, tones.warp)
    tones = with_signature(tones, least_squares_signature(interpolation, envelope, target, steps))
    wave = interpolation.read(tones.signature)
    if stepped:
        amplitude = energy_amplitude(voice, target, tones.envelope() * wave.value)
    else:
        amplitude = least_squares_amplitude(tones, wave.value, target, misfit, c)
    tones = replace(tones, amplitude=amplitude, stepped=stepped)
    change = (target - error).addcmul_(tones.envelope(), wave.value, value=-1)
    return tones, wave, voice.admitted(change)


def with_signature(tones: Tones, signature: Tensor) -> Tones:
    """Take a signature at a mean square of 1, and move its scale into the amplitude."""
    scale = (power(signature).sum(1) / 2 + SILENCE).sqrt()
    amplitude = tones.amplitude * tones.voice.expand(scale)
    return replace(tones, signature=signature / scale[:, None], amplitude=amplitude)


def least_squares_signature(
    interpolation: Interpolation, envelope: Tensor, target: Tensor, steps: int
) -> Tensor:
    """θ = (GᵀG)⁻¹Gᵀs with G = A·F (Eq. 11), by conjugate gradients.

    On the table, GᵀG ties each entry only to its neighbours, so the steps never touch the samples.
    """
    fraction, collect = interpolation.fraction, interpolation.collect
    weighted = envelope * target
    above = collect(weighted * fraction)
    left = interpolation.partials_of(collect(weighted) - above + above.roll(1, 1))
    weight = envelope.square().expand_as(fraction)
    upper = weight * fraction
    first, second = collect(upper), collect(upper * fraction)
    diagonal, beside = collect(weight) - 2 * first + second + second.roll(1, 1), first - second

    def curvature(direction: Tensor) -> Tensor:
        table = interpolation.table(direction)
        image = diagonal * table + beside * table.roll(-1, 1) + (beside * table).roll(1, 1)
        return interpolation.partials_of(image)

    return conjugate_gradients(curvature, left, steps, batched=True)


def energy_amplitude(voice: Voice, target: Tensor, estimate: Tensor) -> Tensor:
    """Eq. 12 for a signature of mean square 1: the local power less that of the noise."""
    excess = (target.square() - (target - estimate).square()).mean(1)
    excess = voice.smooth(excess, ENERGY_SPAN)
    return excess.clamp(min=SILENCE**2).sqrt() * (excess > 0)


def least_squares_amplitude(
    tones: Tones, wave: Tensor, target: Tensor, misfit: Tensor, c: PeriodicConstants
) -> Tensor:
    """§5: the knots a for which (F·θ)·(P·a) is nearest to the target, and not negative.

    The paper's window of varying length is a penalty on the slope here. It gives way where the
    amplitude already moves fast, so attacks stay sharp wherever they fall.
    """
    voice, amplitude, period = tones.voice, tones.amplitude, tones.voice.grid.period
    pull, diagonal, beside = normal_equations(voice, voice.glide, wave, target)
    steps, level = voice.steps(amplitude), voice.mean(amplitude.square()) + SILENCE
    haste = steps.square() * (c.attack / period) ** 2 / voice.expand(level)
    ease = 1 - (1 - c.edge_stiffness) * torch.exp(-(voice.inside / c.edge).square())
    stiffness = voice.link * misfit * (c.amplitude_span / period) ** 2 * ease / (1 + haste) - beside
    weight = diagonal + beside + beside.roll(1) + AMPLITUDE_RIDGE
    weight = weight + misfit * (voice.outside / c.margin).square()
    tension = stiffness * steps
    pull = pull - weight * amplitude + tension - tension.roll(1)
    return (amplitude + ChainSolver(weight, stiffness.roll(1))(pull)).clamp(min=0)


def next_warp(
    tones: Tones, slope: Tensor, error: Tensor, misfit: Tensor, c: PeriodicConstants
) -> Tensor:
    """A Gauss-Newton step on Eq. 13 for all frames at once, with a penalty on changes of pitch.

    ``slope`` is the change of the model per cycle of warp.
    """
    voice, period = tones.voice, tones.voice.grid.period
    pull, diagonal, beside = normal_equations(voice, voice.ramp, slope, error)
    level = voice.expand(voice.mean(tones.amplitude.square()) + SILENCE)
    pull, diagonal, beside = (values.double() / level for values in (pull, diagonal, beside))
    radians = voice.expand(
        math.tau * (power(tones.signature * voice.number).sum(1) / 2 + 1e-6).sqrt()
    )
    stiffness = misfit * (c.warp_stiffness / period**3) / voice.cycles
    stiffness = stiffness * voice.link * voice.link.roll(1)
    steps = voice.steps(tones.warp)
    bend = stiffness * (steps - steps.roll(1))
    pull = pull - (bend.roll(1) - 2 * bend + bend.roll(-1))
    following = stiffness.roll(-1)
    diagonal = diagonal + c.warp_damping * radians.square()
    diagonal = diagonal + stiffness.roll(1) + 4 * stiffness + following
    step = solve_scalar_bands([diagonal, beside - 2 * (stiffness + following), following], pull)
    longest = c.longest_step / radians
    return tones.warp + longest * torch.tanh(step / longest)


def rate_limited(voice: Voice, warp: Tensor, limit: float) -> Tensor:
    """Eq. 13's constraint: from frame to frame the frequency changes by at most ``limit``·f₀.

    A curve that keeps to it is unchanged. Any other becomes the mean of the nearest such curves
    above and below it, which running extremes give without a loop over frames.
    """
    bend = (voice.steps(warp) / voice.cycles).clamp(-WIDEST_BEND, WIDEST_BEND)
    bend = torch.where(voice.link > 0, bend, bend.roll(1))
    distance = torch.arange(len(bend), dtype=bend.dtype, device=bend.device) * limit + voice.note
    both = torch.stack([bend, -bend])
    forward = (both - distance).cummin(1).values + distance
    backward = (both + distance).flip(1).cummin(1).values.flip(1) - distance
    below, above = torch.minimum(forward, backward)
    change = voice.running_sum(((below - above) / 2 * voice.cycles).roll(1)) - warp
    return warp + change - voice.expand(voice.mean(change))
