from importlib.resources import files

import pytest
import torch

from tests.support import si_sdr
from torchphase import ComplexBasis, load_model
from torchphase.data import Synthetic
from torchphase.priors import FixedPrior, LearnedPrior

SHIPPED = files("torchphase.priors") / "pretrained.safetensors"


def stems(prior, piece):
    return ComplexBasis(prior=prior).separate(piece.audio, piece.sample_rate, piece.notes).stems


def test_it_starts_as_the_fixed_prior(chorale):
    torch.testing.assert_close(stems(LearnedPrior(), chorale), stems(FixedPrior(), chorale))


def test_making_one_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    first, second = LearnedPrior(), LearnedPrior(seed=1)
    assert torch.equal(torch.get_rng_state(), before)
    assert not torch.equal(first.short.own.weight, second.short.own.weight)


def test_the_default_model_is_the_shipped_file():
    assert len(SHIPPED.read_bytes()) < 2e6
    torch.testing.assert_close(ComplexBasis().state_dict(), load_model(SHIPPED).state_dict())


@pytest.mark.slow
def test_the_shipped_weights_beat_the_formulas_on_music_that_they_never_saw():
    pieces = list(Synthetic(3, 4, sample_rate=16000))
    gains = [
        si_sdr(stems(None, p), p.stems) - si_sdr(stems(FixedPrior(), p), p.stems) for p in pieces
    ]
    assert torch.stack(gains).mean() > 0
