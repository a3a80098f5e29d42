"""The start of §4 of Kirchhoff et al. (2014), and the closed-form way down the cost from there."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchphase.dsp.phasors import wrap
from torchphase.models.phase_offsets import equations
from torchphase.models.phase_offsets.equations import Pooling
from torchphase.models.phase_offsets.fit import Observation, PhaseOffsetFit
from torchphase.models.phase_offsets.lobes import SILENCE, partial_numbers
from torchphase.progress import Progress, iterate

SEARCH_ROUNDS = 3
"""Times that the start searches Θ and averages Δφ_p anew; enough for a missing fundamental."""

Cost = Callable[[PhaseOffsetFit], Tensor]


def start(
    audio: Tensor, observation: Observation, pooling: Pooling, *, search: bool
) -> PhaseOffsetFit:
    """g(n) from the mean magnitude, Θ(n) from the fundamental's bin, and a_p and Δφ_p from those.

    With ``search``, all partials then vote on Θ(n), and Δφ_p is a mean on the circle, which an
    offset near ±π does not upset.
    """
    bins = observation.bins
    log_gain = observation.value.abs().mean((0, 1)).clamp(min=SILENCE).log()
    log_amplitude = equations.best_log_amplitude(bins, log_gain, pooling)
    phase = equations.fundamental_phase(bins)
    offset = torch.zeros_like(log_amplitude)
    if search:
        offset = _circular_offset(observation, phase, pooling)
        for _ in range(SEARCH_ROUNDS):
            phase = equations.searched_phase(bins, pooling.spread(offset))
            offset = _circular_offset(observation, phase, pooling)
    else:
        offset = equations.best_offset(bins, phase, offset, pooling)
    return PhaseOffsetFit(
        observation,
        pooling.template,
        log_gain.exp(),
        phase,
        log_amplitude.exp().T,
        offset.T,
        audio=audio,
    )


def coordinate_descent(
    fit: PhaseOffsetFit, cost: Cost, iterations: int, progress: Progress | None
) -> PhaseOffsetFit:
    """Eq. 11–15 in turn. No step raises the cost."""
    bins = fit.observation.bins
    pooling = fit.pooling
    point = _parameters(fit)
    costs = [cost(fit)]
    for _ in iterate(iterations, progress):
        log_gain = equations.best_log_gain(bins, pooling.spread(point["log_amplitude"]))
        phase = equations.best_phase(bins, point["phase"], pooling.spread(point["offset"]))
        point = {
            "log_gain": log_gain,
            "log_amplitude": equations.best_log_amplitude(bins, log_gain, pooling),
            "phase": phase,
            "offset": equations.best_offset(bins, phase, point["offset"], pooling),
        }
        costs.append(cost(_moved(fit, point)))
    return replace(_moved(fit, point), costs=torch.stack(costs))


def normalised(fit: PhaseOffsetFit) -> PhaseOffsetFit:
    """The same model with Δφ_1 = 0 and a of unit norm, and zeros where nothing was heard."""
    weight = fit.observation.weight
    heard = fit.pooling.sum(weight).T > 0
    amplitude = fit.amplitude * heard
    turn = fit.phase_offset[:, 0]
    number = partial_numbers(amplitude.shape[1], turn).T
    return replace(
        fit,
        gain=fit.gain * amplitude.norm(dim=1)[fit.template] * (weight.sum((0, 1)) > 0),
        phase=wrap(fit.phase + turn[fit.template]),
        amplitude=normalize(amplitude, dim=1),
        phase_offset=wrap(fit.phase_offset - number * turn[:, None]) * heard,
    )


def _circular_offset(observation: Observation, phase: Tensor, pooling: Pooling) -> Tensor:
    _, angle, weight = observation.bins
    offset = angle - partial_numbers(angle.shape[1], phase) * phase
    return torch.atan2(pooling.sum(weight * offset.sin()), pooling.sum(weight * offset.cos()))


def _parameters(fit: PhaseOffsetFit) -> dict[str, Tensor]:
    return {
        "log_gain": fit.gain.log(),
        "log_amplitude": fit.amplitude.T.log(),
        "phase": fit.phase,
        "offset": fit.phase_offset.T,
    }


def _moved(fit: PhaseOffsetFit, point: dict[str, Tensor]) -> PhaseOffsetFit:
    return replace(
        fit,
        gain=point["log_gain"].exp(),
        amplitude=point["log_amplitude"].exp().T,
        phase=point["phase"],
        phase_offset=point["offset"].T,
    )
