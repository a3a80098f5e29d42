"""The ``autograd`` solver: all parameters of Eq. 4 and 5 at once, by Adam."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchphase.models.base import Progress
from torchphase.models.descent import descend
from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.periodic.synthesis import Tones
from torchphase.models.periodic.updates import rate_limited, with_signature

STEPS_PER_SWEEP = 5
"""Steps of Adam that one iteration stands for. Each gains far less than a sweep does."""

SMOOTHING = 0.04
"""Seconds over which the curves' moves are averaged. Adam alone would move each knot at random."""

STEP = {"signature": 0.02, "amplitude": 0.1, "warp": 0.01, "delay": 0.05, "gain": 0.01}
"""The largest moves in one step: of a signature whose mean square is 1, as a share of the note's
mean amplitude, in cycles, in samples, and of a gain near 1."""


def descend_from(
    fit: PeriodicFit,
    cost: Callable[[PeriodicFit], Tensor],
    sweeps: int,
    *,
    limit: float,
    progress: Progress | None = None,
) -> PeriodicFit:
    """Lower ``cost`` from ``fit``, within the bounds that the closed form keeps to."""
    knots = [len(tones.warp) for tones in fit.tones]
    notes = [len(tones.signature) for tones in fit.tones]
    origin = {
        "signature": torch.cat([tones.signature for tones in fit.tones]),
        "amplitude": torch.cat([tones.amplitude for tones in fit.tones]),
        "warp": torch.cat([tones.warp for tones in fit.tones]),
        "delay": fit.delay,
        "gain": fit.gain,
    }

    def moved(move: dict[str, Tensor]) -> PeriodicFit:
        moves = (
            move["signature"].split(notes),
            *(move[n].split(knots) for n in ("amplitude", "warp")),
        )
        tones = tuple(_moved(*each, limit=limit) for each in zip(fit.tones, *moves, strict=True))
        delay = (fit.delay + move["delay"]).clamp(-fit.reach, fit.reach)
        gain = fit.gain * (1 + move["gain"]) if fit.gain.shape[1] > 1 else fit.gain
        return replace(fit, tones=tones, delay=delay, gain=gain)

    start = {name: torch.zeros_like(value) for name, value in origin.items()}
    steps = sweeps * STEPS_PER_SWEEP
    best, costs = descend(lambda move: cost(moved(move)), start, STEP, steps, progress)
    return replace(moved(best), costs=costs[::STEPS_PER_SWEEP])


def _moved(
    tones: Tones, signature: Tensor, amplitude: Tensor, warp: Tensor, *, limit: float
) -> Tones:
    voice = tones.voice
    amplitude = voice.smooth(amplitude, SMOOTHING) * voice.expand(voice.mean(tones.amplitude))
    tones = replace(
        tones,
        amplitude=(tones.amplitude + amplitude).clamp(min=0),
        warp=rate_limited(voice, tones.warp + voice.smooth(warp, SMOOTHING), limit),
    )
    return with_signature(tones, tones.signature + signature * voice.in_band / voice.number.sqrt())
