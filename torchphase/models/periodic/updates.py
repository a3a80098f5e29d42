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
from torchphase.models.periodic.penalties import Penalties
from torchphase.models.periodic.synthesis import Interpolation, Tones, Wave
from torchphase.models.periodic.voices import Knots, Voice
from torchphase.optim.banded import solve_overlapping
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
    penalties: Penalties,
    *,
    stepped: bool,
    limit: float,
    steps: int,
) -> tuple[Tones, Wave, Tensor]:
    """One cycle over warp, signature and amplitude. Returns the change of the error too.

    A note that may be absent is fitted as if it were certain, and only its presence is subtracted.
    """
    voice = tones.voice
    envelope = tones.envelope()
    before = envelope * wave.value
    if voice.presence is not None:
        error = error - voice.withheld(before)
    target = error + before
    level = voice.note_mean(tones.amplitude.square()) + SILENCE
    misfit = (voice.note_mean(error.square().mean(1)) / level).clamp(*MISFITS)
    haste = (voice.steps(tones.amplitude) * penalties.attack).square() / level

    warp = next_warp(tones, envelope * wave.slope, error, level, misfit, penalties)
    tones = replace(tones, warp=rate_limited(voice, warp, limit))
    interpolation = Interpolation(voice, tones.warp)
    tones = with_signature(tones, least_squares_signature(interpolation, envelope, target, steps))
    wave = interpolation.read(tones.signature)
    if stepped:
        amplitude = energy_amplitude(voice, target, tones.envelope() * wave.value)
    else:
        amplitude = least_squares_amplitude(voice, wave.value, target, haste, misfit, penalties)
    tones = replace(tones, amplitude=amplitude, stepped=stepped)
    return tones, wave, voice.admitted(before.addcmul(tones.envelope(), wave.value, value=-1))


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
    fraction = interpolation.fraction
    collect = interpolation.collect
    weighted = envelope * target
    above = collect(weighted * fraction)
    left = interpolation.partials_of(collect(weighted) - above + above.roll(1, 1))
    weight = envelope.square().expand_as(fraction)
    upper = weight * fraction
    first = collect(upper)
    second = collect(upper * fraction)
    beside = first - second
    diagonal = collect(weight) - first - beside + second.roll(1, 1)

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
    voice: Voice, wave: Tensor, target: Tensor, haste: Tensor, misfit: Tensor, penalties: Penalties
) -> Tensor:
    """§5: the knots a for which (F·θ)·(P·a) is nearest to the target, and not negative.

    The penalty on the slope gives way where the amplitude already moves with ``haste``, so attacks
    stay sharp wherever they fall.
    """
    equations = voice.hann.equations(
        wave,
        target,
        weight=voice.link,
        ridge=misfit * penalties.margin + AMPLITUDE_RIDGE,
        stiffness=misfit * penalties.slope / (1 + haste),
    )
    return solve_overlapping(equations).to(wave).clamp(min=0)


def next_warp(
    tones: Tones, slope: Tensor, error: Tensor, level: Tensor, misfit: Tensor, penalties: Penalties
) -> Tensor:
    """A Gauss-Newton step on Eq. 13 for all frames at once, with a penalty on changes of pitch.

    ``slope`` is the change of the model per cycle of warp, and ``level`` the note's mean power.
    """
    voice = tones.voice
    # The mean square of the slope of θ: (2π)² for a sine, and 0 only for a silent note.
    steepness = power(tones.signature) @ voice.number.square() * (math.tau**2 / 2)
    steepness = voice.expand(steepness.clamp(min=1))
    steps = tones.warp.roll(-1) - tones.warp
    equations = voice.straight.equations(
        slope,
        error,
        weight=voice.link / level,
        ridge=penalties.damping * steepness,
        stiffness=misfit * penalties.curvature,
        offset=steps.roll(-1) - steps,
    )
    longest = penalties.longest_step * steepness.rsqrt()
    return tones.warp.addcmul(longest, torch.tanh(solve_overlapping(equations) / longest))


def rate_limited(voice: Knots, warp: Tensor, limit: float) -> Tensor:
    """Eq. 13's constraint: from frame to frame the frequency changes by at most ``limit``·f₀.

    A curve that keeps to it is unchanged. Any other becomes the mean of the nearest such curves
    above and below it, which running extremes give without a loop over frames.
    """
    bend = (voice.steps(warp) / voice.cycles).clamp(-WIDEST_BEND, WIDEST_BEND)
    bend = torch.where(voice.link > 0, bend, bend.roll(1))
    place = torch.arange(len(bend), dtype=bend.dtype, device=bend.device)
    distance = voice.note.add(place, alpha=limit)  # from note to note it is too far to matter
    both = torch.stack([bend, -bend])
    forward = (both - distance).cummin(1).values + distance
    backward = (both + distance).flip(1).cummin(1).values.flip(1) - distance
    below, above = torch.minimum(forward, backward)
    limited = voice.running_sum(((below - above) / 2 * voice.cycles).roll(1))
    return limited + voice.note_mean(warp - limited)
