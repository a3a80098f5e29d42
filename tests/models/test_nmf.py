import torch
from sklearn.decomposition import non_negative_factorization

from tests.support import si_sdr
from torchphase.models import NMF
from torchphase.score.factors import Factors, Keys


def random_factors(chorale):
    keys = Keys.of(chorale.notes)
    shapes = (30, len(keys.part)), (1, len(keys.part), 20), (1, 30, 20)
    activations, templates, target = (torch.rand(s, dtype=torch.float64) + 0.1 for s in shapes)
    return Factors(activations, templates, keys), target


def test_the_updates_are_scikit_learns(chorale):
    factors, target = random_factors(chorale)
    start = factors.activations.numpy().copy(), factors.templates[0].numpy().copy()
    options = {"init": "custom", "solver": "mu", "beta_loss": 1, "max_iter": 5, "tol": 0}
    left, right, _ = non_negative_factorization(target[0].numpy(), *start, len(start[1]), **options)
    for _ in range(5):
        factors = factors.with_new_activations(target).with_new_templates(target)
    torch.testing.assert_close(NMF()(factors).sum(0)[0], torch.from_numpy(left @ right))


def test_a_shortened_step_still_lowers_the_cost(chorale):
    factors, target = random_factors(chorale)
    for _ in range(10):
        before, factors = NMF().cost(factors, target), factors.with_new_activations(target, 0.25)
        assert NMF().cost(factors, target) < before


def test_it_parts_a_chorale(chorale):
    stems = NMF().separate(chorale.audio, chorale.sample_rate, chorale.notes).stems
    assert (si_sdr(stems, chorale.stems) > si_sdr(chorale.audio, chorale.stems) + 3).all()


def test_an_offset_goes_to_the_residual(chorale):
    clean, offset = (NMF().separate(chorale.audio + dc, 8000, chorale.notes) for dc in (0, 0.3))
    assert si_sdr(offset.stems, clean.stems).min() > 40
