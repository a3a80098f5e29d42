import math

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch

from tests.support import device_guard, si_sdr
from torchphase import ComplexBasis, InputError
from torchphase.losses import ARNoise, Gaussian, Likelihood, LogComplex, StudentT, log_complex_cost
from torchphase.models import HarmonicAR, PhaseOffsets
from torchphase.priors.wide import PLAN

ALL = [Gaussian, StudentT, LogComplex, ARNoise]


def spectrograms():
    observed, mean = torch.randn(2, 2, 5, 65, dtype=torch.complex128)
    return observed, mean, torch.rand(2, 5, 65, dtype=torch.float64) + 0.2


def test_the_densities_are_scipys():
    observed, mean, variance = spectrograms()
    error, student = observed - mean, StudentT(degrees=3).double()
    pairs = torch.view_as_real(error / (variance / 2).sqrt()).numpy()
    jacobian, scale = (variance / 2).log().numpy(), variance.sqrt().numpy()
    expected = [
        (Gaussian(), error, scipy.stats.multivariate_normal([0, 0]).logpdf(pairs) - jacobian),
        (student, error, scipy.stats.multivariate_t([0, 0], df=3).logpdf(pairs) - jacobian),
        (Gaussian(), error.real, scipy.stats.norm(0, scale).logpdf(error.real)),
        (student, error.real, scipy.stats.t(3, 0, scale).logpdf(error.real)),
    ]
    for likelihood, values, density in expected:
        np.testing.assert_allclose(likelihood(values, 0 * values, variance), -density, atol=1e-5)


def test_log_complex_is_the_weighted_cost_and_gaussian_for_small_errors():
    observed, mean, variance = spectrograms()
    expected = log_complex_cost(observed, mean, observed.abs().square() / variance)
    torch.testing.assert_close(LogComplex()(observed, mean, variance).sum(), expected)
    near = observed * (1 + 1e-4 * mean)
    gaussian = (observed - near).abs().square() / variance
    torch.testing.assert_close(LogComplex()(observed, near, variance), gaussian, rtol=1e-3, atol=0)


def test_ar_noise_finds_the_colour_of_a_waveform_and_of_its_spectrum():
    white = torch.randn(4096, dtype=torch.float64)
    noise = torch.from_numpy(scipy.signal.lfilter([1], [1, -1.2, 0.7], white))
    one, spectrum = torch.ones((), dtype=torch.float64), torch.fft.rfft(noise, norm="ortho")
    in_time = ARNoise(order=2)(noise, 0 * noise, one).mean()
    assert in_time == pytest.approx(Gaussian()(white, 0 * white, one).mean().item(), abs=0.01)
    in_frequency = ARNoise(order=2)(spectrum, 0 * spectrum, one).mean()
    assert in_frequency == pytest.approx(white.var().item() + math.log(math.pi), abs=0.01)


@pytest.mark.parametrize("kind", [Gaussian, StudentT, ARNoise])
def test_the_reweighted_gaussian_bounds_the_cost_and_touches_it(kind):
    (error, step, variance), likelihood = spectrograms(), kind()
    weight = 1 / likelihood.reweighted(error, variance)

    def gap(moved):
        return (weight * moved.abs().square()).sum() - likelihood(moved, 0 * moved, variance).sum()

    assert all(gap(error + size * step) >= gap(error) - 1e-6 for size in (-1, -1e-2, 1e-2, 1))


def test_a_subclass_that_changes_the_cost_does_not_inherit_the_reweighting():
    class Other(Gaussian):
        def forward(self, observed, mean, variance):
            return (observed - mean).abs()

    assert [k().reweightable for k in (*ALL, Other, Likelihood)] == [1, 1, 0, 1, 0, 0]


@pytest.mark.slow
def test_each_likelihood_is_the_cost_that_complex_basis_lowers(chorale):
    settled = [PLAN.adaptive_iterations + 4 if kind().reweightable else 5 for kind in ALL]
    models = [ComplexBasis(likelihood=k(), iterations=n) for k, n in zip(ALL, settled, strict=True)]
    with device_guard():
        fits = [model.fit(chorale.audio, 8000, chorale.notes) for model in models]
    for model, fit in zip(models, fits, strict=True):
        torch.testing.assert_close(model.cost(fit), fit.costs[-1])
        assert si_sdr(model.stems(fit), chorale.stems).mean() > 6
        if fit is not fits[0]:
            unknowns = {key: getattr(fits[0], key) for key in ("gain", "phase", "basis", "drift")}
            assert model.cost(fit) < model.cost(type(fit)(**vars(fit) | unknowns))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [StudentT, ARNoise])
def test_reweighted_steps_go_on_lowering_their_cost(chorale, kind):
    model = ComplexBasis(likelihood=kind(), iterations=PLAN.adaptive_iterations + 3)
    costs = model.fit(chorale.audio, 8000, chorale.notes).costs
    assert (costs[PLAN.adaptive_iterations :].diff() <= 0).all()
    assert costs[-1] < costs[PLAN.adaptive_iterations]


@pytest.mark.parametrize(("kind", "refused"), [(PhaseOffsets, ARNoise), (HarmonicAR, LogComplex)])
def test_other_models_take_the_same_modules(chorale, kind, refused):
    audio, notes = chorale.stems[0], chorale.notes[chorale.notes.part == 0]
    robust = kind(likelihood=StudentT(degrees=2))
    fit, usual = robust.fit(audio, 8000, notes), kind().fit(audio, 8000, notes)
    assert robust.cost(fit) < robust.cost(usual)
    with pytest.raises(InputError, match="likelihood needs"):
        kind(likelihood=refused())
