"""How the ``autograd`` solver moves the unknowns of Eq. 4 and 5."""

from dataclasses import replace

import torch
from torch import Tensor

from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.periodic.synthesis import Tones
from torchphase.models.periodic.updates import rate_limited, with_signature
from torchphase.optim.descent import Moves

STEPS_PER_SWEEP = 5
"""Steps of Adam that one iteration stands for. Each gains far less than a sweep does."""

SMOOTHING = 0.04
"""Seconds over which the curves' moves are averaged. Adam alone would move each knot at random."""

OF_TONES = ("signature", "amplitude", "warp")
STEP = {"signature": 0.02, "amplitude": 0.1, "warp": 0.01, "delay": 0.05, "gain": 0.01}
"""The largest moves in one step: of a signature whose mean square is 1, as a share of the note's
mean amplitude, in cycles, in samples, and of a gain near 1."""


def step_sizes(fit: PeriodicFit) -> Moves:
    unknowns = {name: torch.cat([getattr(tones, name) for tones in fit.tones]) for name in OF_TONES}
    unknowns |= {"delay": fit.delay, "gain": fit.gain}
    return {name: torch.full_like(value, STEP[name]) for name, value in unknowns.items()}


def moved(fit: PeriodicFit, moves: Moves, limit: float) -> PeriodicFit:
    """The fit after ``moves``, within the bounds that the closed form keeps to."""
    each = (moves[name].split([len(getattr(t, name)) for t in fit.tones]) for name in OF_TONES)
    tones = tuple(_moved(*own, limit=limit) for own in zip(fit.tones, *each, strict=True))
    delay = (fit.delay + moves["delay"]).clamp(-fit.reach, fit.reach)
    gain = fit.gain * (1 + moves["gain"]) if fit.gain.shape[1] > 1 else fit.gain
    return replace(fit, tones=tones, delay=delay, gain=gain)


def _moved(
    tones: Tones, signature: Tensor, amplitude: Tensor, warp: Tensor, *, limit: float
) -> Tones:
    voice = tones.voice
    amplitude = voice.smooth(amplitude, SMOOTHING) * voice.note_mean(tones.amplitude)
    warp = voice.smooth(warp.to(amplitude), SMOOTHING)
    tones = replace(
        tones,
        amplitude=(tones.amplitude + amplitude).clamp(min=0),
        warp=rate_limited(voice, tones.warp + warp, limit),
    )
    return with_signature(tones, tones.signature + signature * voice.in_band / voice.number.sqrt())
