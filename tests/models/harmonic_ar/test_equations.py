"""The banded forms against the thesis's matrices, written out."""

import math
from dataclasses import replace

import pytest
import torch

from tests.models.harmonic_ar.signals import RATE, held, in_noise, tone
from torchphase import InputError
from torchphase.models.harmonic_ar import HarmonicAR, updates
from torchphase.models.harmonic_ar.fit import normalised
from torchphase.models.harmonic_ar.noise import NoiseFilter


def dense(fit):
    """D of Eq. 4.15 with its columns in the order of the amplitudes' parts, and A of Eq. 4.10."""
    grid = fit.grid
    time = torch.arange(grid.length).double()[:, None, None] - grid.hop * grid.knot[:, None]
    basis = (math.pi / 2 * (time / grid.hop).clamp(-1, 1)).cos().square()
    angle = 2 * math.pi * fit.frequency / RATE * time
    d = torch.stack([basis * angle.cos(), -basis * angle.sin()], -1).flatten(1)
    a = torch.eye(grid.length).double()
    for lag, alpha in enumerate(fit.coefficients, 1):
        a.diagonal(-lag).fill_(-alpha)
    return d, a


def fitted(frequencies, **settings):
    audio = in_noise(sum(tone(hz, 0.05) for hz in frequencies), 15)
    model = HarmonicAR(partials=3, order=4, basis=0.02, **settings)
    return model, model.separate(audio, RATE, held(*frequencies)).fit, audio


@pytest.mark.parametrize("prior", ["flat", "learned"])
@pytest.mark.parametrize("frequencies", [(400,), (500, 830)])
def test_synthesis_cost_and_posterior_are_the_dense_ones(prior, frequencies):
    model, fit, audio = fitted(frequencies, prior=prior)
    (d, a), y = dense(fit), normalised(audio)
    theta = torch.view_as_real(fit.amplitude).flatten()
    precision = fit.precision.flatten().repeat_interleave(2)
    torch.testing.assert_close(model(fit)[0], d @ theta * fit.level)

    misfit = (a @ (y - d @ theta)).square().sum() / fit.variance + precision @ theta.square()
    cost = (misfit + len(y) * (2 * math.pi * fit.variance).log()) / 2
    torch.testing.assert_close(model.cost(fit, audio), cost)

    s = (d.T @ a.T @ a @ d + fit.variance * precision.diag()).inverse()
    mean, variance = model.posterior(fit, audio)
    mu = s @ d.T @ a.T @ a @ y
    torch.testing.assert_close(torch.view_as_real(mean).flatten(), mu, rtol=0, atol=1e-4)
    expected = fit.variance * s.diagonal().view(-1, 3, 2).sum(2)
    torch.testing.assert_close(variance, expected, rtol=1e-3, atol=0)


def test_the_matrix_is_the_same_when_built_in_pieces(monkeypatch):
    audio, model = in_noise(tone(400, 0.2), 15), HarmonicAR(partials=3)
    fit = model.analyze(audio, RATE).fit
    whole = model.posterior(fit, audio)
    monkeypatch.setattr(updates, "BLOCK", 1)
    torch.testing.assert_close(model.posterior(fit, audio), whole)


def test_conjugate_gradients_reach_the_exact_mean():
    model, fit, audio = fitted((500, 830))
    exact = model.posterior(fit, audio)[0]
    operators = fit.atoms(), NoiseFilter(fit.coefficients, fit.grid)
    y = fit.grid.tiles.of([normalised(audio)[None]])
    fit = replace(fit, amplitude=torch.zeros_like(exact))
    covariance = updates.local_covariance(fit, *operators)
    for _ in range(5):
        fit = updates.with_nearer_amplitudes(fit, *operators, y, covariance)
    assert (fit.amplitude - exact).norm() < 1e-3 * exact.norm()


def test_the_cost_has_the_right_gradient_in_every_parameter():
    model, fit, audio = fitted((400,))
    names = ("f0", "inharmonicity", "amplitude", "reflections", "variance")

    def cost(*values):
        return model.cost(replace(fit, **dict(zip(names, values, strict=True))), audio)

    values = [(1.1 * getattr(fit, name)).requires_grad_() for name in names]
    assert torch.autograd.gradcheck(cost, values, eps=1e-8, atol=1e-3)


def test_a_fit_is_refused_for_other_audio():
    model, fit, audio = fitted((400,))
    with pytest.raises(InputError, match="shape"):
        model.cost(fit, audio[:-1])
