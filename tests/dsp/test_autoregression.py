import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch

from torchphase.dsp import autoregression as ar

ALPHA = torch.tensor([1.2, -0.8, 0.3, -0.1], dtype=torch.float64)
TAPS = np.r_[1, -ALPHA.numpy()]


@pytest.mark.parametrize("length", [1, 3, 32, 33, 200])
@pytest.mark.parametrize("order", [0, 4, 40])
def test_the_filter_is_scipys_and_has_its_adjoint(length, order):
    alpha, (signal, other) = torch.randn(order).double(), torch.randn(2, 3, length).double()
    error = ar.prediction_error(signal, alpha)
    expected = scipy.signal.lfilter(np.r_[1, -alpha.numpy()], [1], signal.numpy())
    np.testing.assert_allclose(error, expected, atol=1e-12)
    back = ar.Whitening.of(alpha).adjoint(other)
    torch.testing.assert_close((error * other).sum(), (signal * back).sum())


def test_the_gain_is_the_filters_squared_response():
    turn, response = scipy.signal.freqz(TAPS, worN=64)
    np.testing.assert_allclose(ar.whitening_gain(ALPHA, torch.tensor(turn)), abs(response) ** 2)


def test_yule_walker_recovers_a_known_process():
    noise = scipy.signal.lfilter([0.5], TAPS, torch.randn(2, 20_000).numpy())
    correlation = ar.autocorrelation(torch.from_numpy(noise), 4)
    reflections, variance = ar.levinson(correlation)
    found = ar.coefficients_of(reflections)
    lags = correlation.numpy()
    np.testing.assert_allclose(found, scipy.linalg.solve_toeplitz(lags[:4], lags[1:]))
    np.testing.assert_allclose(found, ALPHA, atol=0.03)
    assert variance == pytest.approx(0.25, rel=0.03)


def test_bounded_reflections_give_a_stable_filter():
    for alpha in ar.coefficients_of(1.9 * torch.rand(30, 8).double() - 0.95):
        assert abs(np.roots(np.r_[1, -alpha.numpy()])).max() < 1


@pytest.mark.parametrize("correlation", [torch.zeros(5), torch.ones(5)])
def test_singular_correlations_stay_within_bounds(correlation):
    reflections, variance = ar.levinson(correlation)
    assert (reflections.abs() < 1).all()
    assert 0 < variance < 1e-3
