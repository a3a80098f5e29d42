import pytest
import torch

from torchphase.losses.log_complex import log_complex_cost


def spectrogram():
    return torch.randn(5, 7, dtype=torch.complex128)


def test_it_is_the_squared_principal_logarithm_of_the_ratio():
    observed, model, weight = spectrogram(), spectrogram(), torch.rand(7)
    literal = (observed / model).log().abs().square()
    torch.testing.assert_close(log_complex_cost(observed, model), literal.sum())
    torch.testing.assert_close(log_complex_cost(observed, model, weight), (weight * literal).sum())


def test_gradients_match_finite_differences():
    pair = (spectrogram().requires_grad_(), spectrogram().requires_grad_())
    assert torch.autograd.gradcheck(log_complex_cost, pair)


@pytest.mark.parametrize("level", [0, 1e-40, 1e-20, 2e-9, 1e15])
@pytest.mark.parametrize("other", [0, 1])
def test_cost_and_gradients_are_finite_at_any_level(level, other):
    pair = [
        (scale * spectrogram()).to(torch.complex64).requires_grad_() for scale in (level, other)
    ]
    cost = log_complex_cost(*pair)
    assert cost.isfinite()
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(cost, pair))


def test_silence_costs_only_its_level():
    silence = torch.zeros(1, dtype=torch.complex64)
    assert log_complex_cost(silence, silence) == 0
    assert log_complex_cost(silence, silence + 1j * torch.e, floor=1).item() == pytest.approx(1)
