import pytest
import scipy.special
import torch

from torchphase.losses import complex_gaussian_nll, kl_divergence


def test_the_complex_gaussian_is_two_real_ones_of_half_the_variance():
    observed, mean = torch.randn(2, 5, 7, dtype=torch.complex128)
    variance = torch.rand(5, 7, dtype=torch.float64) + 0.1
    normal = torch.distributions.Normal(torch.view_as_real(mean), (variance[..., None] / 2).sqrt())
    expected = -normal.log_prob(torch.view_as_real(observed)).sum()
    torch.testing.assert_close(complex_gaussian_nll(observed, mean, variance), expected)


def test_the_divergence_is_scipys_even_with_zeros():
    observed, model = torch.rand(2, 40, dtype=torch.float64)
    observed[:5] = model[:2] = 0
    value = kl_divergence(observed, model.requires_grad_())
    expected = scipy.special.kl_div(observed.numpy(), model.detach().numpy()).sum()
    assert value.item() == pytest.approx(expected)
    assert torch.autograd.grad(value, model)[0].isfinite().all()
