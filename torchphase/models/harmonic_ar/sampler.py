"""Metropolis-Hastings over f0 (§4.3.1), for many excerpts and chains as one batch.

The state is log₂ f0, with a prior that is flat between two limits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.phasors import magnitude

FROM_SPECTRUM, BY_OCTAVE = 0.3, 0.3
"""λ₁ and λ₂, the chances of the first two proposals. The thesis gives no values."""

STEP_RANGE = (1.0, 60.0)
"""Cents. Each step draws its σ_f from this range, as a posterior may be sharp or broad."""

CELL = 10.0
"""Cents over which the spectrum proposal is constant."""

UNIFORM_SHARE = 0.1
"""Of the spectrum proposal, so that it also reaches a missing fundamental."""

CREDIBLE = 0.95

Score = Callable[[Tensor], Tensor]
"""From f0 in Hz, ``[excerpts, chains]``, to its log-likelihood."""


class PitchPosterior(NamedTuple):
    """The result of `HarmonicAR.sample`. Each field has one entry per excerpt; pitches are in Hz.

    Attributes:
        frequency: The likeliest pitch visited.
        score: Its log-likelihood.
        low: The lower end of the central 95 % credible interval.
        high: Its upper end.
        acceptance: The share of proposals accepted.
        samples: ``[excerpts, draws]``, from the second half of every chain.
    """

    frequency: Tensor
    score: Tensor
    low: Tensor
    high: Tensor
    acceptance: Tensor
    samples: Tensor


class SpectrumProposal:
    """p(f0 | y) of step 1: a density per Hz that follows the magnitudes of ``excerpts``."""

    def __init__(self, excerpts: Tensor, sample_rate: int, fmin: float, fmax: float) -> None:
        self.low, self.high = math.log2(fmin), math.log2(fmax)
        self._cells = math.ceil(1200 * (self.high - self.low) / CELL)
        self._width = (self.high - self.low) / self._cells
        length = excerpts.shape[1]
        dtype = excerpts.dtype
        device = excerpts.device
        tapered = excerpts * torch.hann_window(length, dtype=dtype, device=device)
        spectrum = magnitude(torch.fft.rfft(tapered, 4 * length))
        centres = torch.arange(self._cells, dtype=dtype, device=device) + 0.5
        hz = torch.exp2(self.low + self._width * centres)
        mass = spectrum[:, (hz * (4 * length / sample_rate)).round().long()] * hz
        mass = mass / mass.sum(1, keepdim=True)
        self._mass = mass * (1 - UNIFORM_SHARE) + UNIFORM_SHARE / self._cells
        self._edges = pad(self._mass.cumsum(1), (1, 0))

    def draw(self, uniform: Tensor) -> Tensor:
        cell = (torch.searchsorted(self._edges, uniform, right=True) - 1).clamp(0, self._cells - 1)
        within = (uniform - self._edges.gather(1, cell)) / self._mass.gather(1, cell)
        return self.low + self._width * (cell + within.clamp(0, 1))

    def log_density(self, state: Tensor) -> Tensor:
        """Up to a constant."""
        cell = ((state - self.low) / self._width).long().clamp(0, self._cells - 1)
        return self._mass.gather(1, cell).log()


def metropolis_hastings(
    score: Score,
    proposal: SpectrumProposal,
    noise: Tensor,
    *,
    hastings: bool = True,
) -> PitchPosterior:
    """Run the chains, and keep their second halves.

    A third of the way, each restarts from one drawn by likelihood, so that none stays stuck.

    Args:
        score: The log-likelihood.
        proposal: Also gives the first states and the limits.
        noise: Uniform numbers ``[steps + 1, 5, excerpts, chains]``: all of the randomness.
        hastings: Whether to correct for the spectrum proposal, which Eq. 4.18 does not. In
            log₂ f0 the other two proposals are symmetric.
    """
    steps = len(noise) - 1
    chains = noise.shape[-1]
    state = best = proposal.draw(noise[0, 0])
    value = highest = score(state.exp2())
    accepted = torch.zeros_like(state)
    kept = []
    for step in range(steps):
        if step == steps // 3:
            chances = value.softmax(1).cumsum(1)
            parent = torch.searchsorted(chances, noise[0, 1]).clamp(max=chains - 1)
            state = state.gather(1, parent)
            value = value.gather(1, parent)
        candidate, log_ratio = _proposed(state, proposal, noise[step + 1])
        inside = (candidate >= proposal.low) & (candidate <= proposal.high)
        candidate = torch.where(inside, candidate, state)
        offered = score(candidate.exp2())
        accept = inside & (noise[step + 1, 4].log() < offered - value + hastings * log_ratio)
        state = torch.where(accept, candidate, state)
        value = torch.where(accept, offered, value)
        best = torch.where(value > highest, state, best)
        highest = torch.maximum(value, highest)
        accepted += accept
        kept.append(state)
    samples = torch.cat(kept[steps // 2 :], 1).exp2()
    low, high = (samples.quantile((1 + side * CREDIBLE) / 2, dim=1) for side in (-1, 1))
    top, chain = highest.max(1)
    frequency = best.gather(1, chain[:, None])[:, 0].exp2()
    return PitchPosterior(frequency, top, low, high, accepted.mean(1) / steps, samples)


def _proposed(state: Tensor, proposal: SpectrumProposal, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Step 4: the candidates, and ln q(state | candidate) − ln q(candidate | state)."""
    kind, place, scale, normal = noise[:4]
    shortest, longest = STEP_RANGE
    spread = shortest / 1200 * (longest / shortest) ** scale
    walk = spread * torch.special.ndtri(normal.clamp(1e-6, 1 - 1e-6))
    octave = (kind < FROM_SPECTRUM + BY_OCTAVE) * (place - 0.5).sign()
    fresh = kind < FROM_SPECTRUM
    drawn = proposal.draw(place)
    log_ratio = proposal.log_density(state) - proposal.log_density(drawn)
    return torch.where(fresh, drawn, state + octave + walk), fresh * log_ratio
