"""The pitch of a recording by sampling, excerpt by excerpt."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.models.harmonic_ar.evidence import Evidence
from torchphase.models.harmonic_ar.fit import QUIETEST_NOISE, HarmonicFit
from torchphase.models.harmonic_ar.grid import SHORTEST_BASIS, Grid, Packing
from torchphase.models.harmonic_ar.sampler import (
    PitchPosterior,
    Score,
    SpectrumProposal,
    metropolis_hastings,
)
from torchphase.models.harmonic_ar.solver import alternated
from torchphase.progress import Progress
from torchphase.score.notes import DEFAULT_PART, Notes

EXCERPT = 0.075
"""Seconds over which the pitch counts as constant: the thesis's 3300 samples."""

HIGHEST_PITCH = 0.45
"""Of the sample rate: the sampler stays clear of the Nyquist frequency."""

PITCHED = 10.0
"""The log Bayes factor against noise alone from which an excerpt is voiced. Rumble stays below."""

CPU_CHAINS, GPU_CHAINS = 256, 16_384
"""Chains in one batch: what stays near a CPU's cache, and what bounds GPU memory."""

THESIS_ALTERNATIONS = 2
"""Per candidate: once in white noise, and once in the noise that this leaves."""


def cut_into_excerpts(signal: Tensor, sample_rate: int) -> tuple[Tensor, Tensor]:
    """Equal excerpts that cover the signal, and their centres in seconds."""
    count = max(1, round(len(signal) / (EXCERPT * sample_rate)))
    length = len(signal) // count
    centres = torch.arange(count, dtype=torch.float64, device=signal.device) + 0.5
    return signal[: count * length].view(count, length), centres * (length / sample_rate)


@dataclass(frozen=True)
class Sampler:
    """The sampler's settings, as `HarmonicAR` describes them."""

    scoring: str
    chains: int
    steps: int
    seed: int
    fmin: float
    fmax: float
    basis: float | None
    partials: int
    order: int

    def __call__(
        self, excerpts: Tensor, sample_rate: int, progress: Progress | None = None
    ) -> PitchPosterior:
        """Sample the pitch of each of ``excerpts[count, samples]``."""
        generator = torch.Generator().manual_seed(self.seed)
        marginal = self.scoring == "marginal"
        batch = max(1, (CPU_CHAINS if excerpts.is_cpu else GPU_CHAINS) // self.chains)
        batches = excerpts.split(batch)
        fmax = min(self.fmax, HIGHEST_PITCH * sample_rate)
        noise = torch.rand(self.steps + 1, 5, 1, self.chains, generator=generator, device="cpu")
        found = []
        for done, some in enumerate(batches, 1):
            score = (Evidence if marginal else self._likelihood)(some, sample_rate)
            proposal = SpectrumProposal(some, sample_rate, self.fmin, fmax)
            chance = noise.to(some).repeat(1, 1, len(some), 1)
            found.append(metropolis_hastings(score, proposal, chance, hastings=marginal))
            if progress:
                progress(done / len(batches))
        return PitchPosterior(*map(torch.cat, zip(*found, strict=True)))

    def _likelihood(self, excerpts: Tensor, sample_rate: int) -> Score:
        """The thesis's score: Eq. 4.10 at its highest over θ, α and σ², against white noise."""
        hop = max(1, self.order, round((self.basis or SHORTEST_BASIS) * sample_rate / 2))
        notes = Notes.from_rows([(0, excerpts.shape[1] / sample_rate, 69, DEFAULT_PART)])
        grid = Grid([excerpts], sample_rate, [hop], [notes], [(0, 0)])
        packing = Packing.of(grid, excerpts.new_ones(grid.knots, self.partials, dtype=torch.bool))
        level = excerpts.new_ones(1)
        nothing = excerpts.new_zeros(grid.knots), excerpts.new_zeros(1)
        start = HarmonicFit.silent(excerpts[:1], grid, packing, level, *nothing, self.order)

        def one(excerpt: Tensor, f0: Tensor) -> Tensor:
            variance = excerpt.square().mean()[None] + QUIETEST_NOISE
            fit = replace(start, f0=f0.expand(grid.knots), variance=variance)
            costs = alternated(fit, [excerpt[None, None]], THESIS_ALTERNATIONS)[1]
            return costs[0] - costs[-1]

        def score(f0: Tensor) -> Tensor:
            rows = zip(excerpts, f0, strict=True)
            scores = [one(excerpt, hz) for excerpt, row in rows for hz in row]
            return torch.stack(scores).view_as(f0)

        return score
