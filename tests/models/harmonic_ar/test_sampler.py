import math

import pytest
import torch

from tests.models.harmonic_ar.signals import RATE, cents, in_noise, tone
from torchphase import InputError
from torchphase.io import load_audio
from torchphase.models.harmonic_ar import HarmonicAR
from torchphase.models.harmonic_ar.evidence import Evidence
from torchphase.models.harmonic_ar.fit import normalised
from torchphase.models.harmonic_ar.sampler import SpectrumProposal, metropolis_hastings


def distance(samples, grid, log_density):
    """Kolmogorov's distance of the samples from a density on a grid."""
    found = torch.searchsorted(samples.flatten().sort().values, grid) / samples.numel()
    return (found - log_density.softmax(0).cumsum(0)).abs().max()


def test_a_broad_posterior_is_met_only_with_the_hastings_ratio():
    def score(f0):
        return 1.5 * (5 * f0.log2()).cos()

    proposal = SpectrumProposal(tone(300, 0.075)[None], RATE, 100, 1000)
    grid, noise = torch.logspace(2, 3, 2000).double(), torch.rand(201, 5, 1, 256).double()
    right, wrong = (
        distance(metropolis_hastings(score, proposal, noise, hastings=h).samples, grid, score(grid))
        for h in (True, False)
    )
    assert right < 0.03
    assert wrong > 0.15


def test_samples_and_interval_match_the_posterior_on_a_grid():
    audio = in_noise(tone(310, 0.075), 10)
    found = HarmonicAR(chains=64, steps=120).sample(audio, RATE)
    grid = torch.logspace(math.log10(40), math.log10(2100), 12_000).double()
    evidence = Evidence(normalised(audio)[None], RATE)
    scores = torch.cat([evidence(some[None])[0] for some in grid.split(500)])
    assert distance(found.samples, grid, scores) < 0.08
    ends = grid[torch.searchsorted(scores.softmax(0).cumsum(0), torch.tensor([0.025, 0.975]))]
    assert cents(torch.cat([found.low, found.high]), ends).max() < 2
    assert found.low < 310 < found.high
    assert 0.05 < found.acceptance < 0.6


@pytest.mark.parametrize(
    ("f0", "amplitudes"),
    [(65, [1] * 12), (220, [0, 1, 1, 1, 1]), (150, [1, 0.02, 0.7, 0.03, 0.5]), (1000, [1])],
    ids=["low", "missing fundamental", "odd partials", "sine"],
)
def test_it_finds_the_right_octave(f0, amplitudes):
    audio = in_noise(tone(f0, 0.075, amplitudes=amplitudes), 25).float()
    assert cents(HarmonicAR().sample(audio, RATE).frequency, f0) < 10


def test_the_seed_decides_the_samples():
    audio = in_noise(tone(310, 0.075), 10)
    first, again, other = (HarmonicAR(steps=4, seed=s).sample(audio, RATE) for s in (0, 0, 1))
    assert torch.equal(first.samples, again.samples)
    assert not torch.equal(first.samples, other.samples)


def test_the_thesis_scoring_finds_a_pitch_above_its_bases_bandwidth():
    model = HarmonicAR(scoring="thesis", chains=1, steps=12, partials=4, order=2, fmin=300)
    found = model.sample(in_noise(tone(620, 0.04), 30), RATE)
    assert cents(found.frequency, 620) < 85


def test_analysis_by_sampling_tells_notes_from_noise():
    audio = torch.cat([tone(220, 0.15), torch.zeros(1200), tone(330, 0.15)])
    tables = HarmonicAR(f0="mcmc").analyze(in_noise(audio, 25), RATE).tables
    assert cents(tables["tuning"]["f0"], torch.tensor([220, 330])).max() < 3
    assert len(tables["sampler"]["acceptance"]) == 6


def test_too_few_samples_are_refused():
    with pytest.raises(InputError, match="too few"):
        HarmonicAR().sample(torch.ones(5), RATE)


@pytest.mark.parametrize("name", ["piano-40", "bassoon-40", "clarinet-52", "violin-93"])
def test_real_tones(recordings, name):
    audio, rate = load_audio(recordings / "tones" / f"{name}.flac")
    found = HarmonicAR().sample(audio[:, 20_000:23_300], rate)
    assert cents(found.frequency, 440 * 2 ** ((int(name[-2:]) - 69) / 12)) < 50
