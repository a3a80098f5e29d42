import torch

from torchphase.losses.autoregressive import ar_noise_nll


def arguments():
    observed, mean = torch.randn(2, 2, 12).double()
    return observed, mean, torch.tensor([0.9, -0.4]).double(), torch.tensor(0.3).double()


def test_it_is_the_density_of_the_gaussian_that_the_filter_implies():
    observed, mean, alpha, variance = arguments()
    a = torch.eye(12).double() - alpha[0].repeat(11).diag(-1) - alpha[1].repeat(10).diag(-2)
    normal = torch.distributions.MultivariateNormal(mean, precision_matrix=a.T @ a / variance)
    found = ar_noise_nll(observed, mean, alpha, variance)
    torch.testing.assert_close(found, -normal.log_prob(observed).sum())


def test_its_gradients_are_right():
    assert torch.autograd.gradcheck(ar_noise_nll, [x.requires_grad_() for x in arguments()])
