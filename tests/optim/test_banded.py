import pytest
import torch

from torchphase.optim.banded import BlockBanded, solve_scalar_bands


@pytest.mark.parametrize("blocks", [1, 2, 3, 4, 5, 6, 7, 12, 13, 22, 33])
@pytest.mark.parametrize("dense_rows", [0, 20, 512])
def test_it_agrees_with_the_dense_inverse(blocks, dense_rows, monkeypatch):
    monkeypatch.setattr("torchphase.optim.banded.DENSE_ROWS", dense_rows)
    size = 3
    block = torch.arange(blocks * size) // size
    distance = block[:, None] - block
    root = torch.randn(len(block), len(block)).double() * ((distance >= 0) & (distance <= 2))
    dense = root @ root.T + torch.eye(len(block))
    tiles = torch.nn.functional.pad(dense, (0, 2 * size)).view(blocks, size, blocks + 2, size)
    matrix = BlockBanded([tiles.diagonal(k, 0, 2).permute(2, 0, 1) for k in range(3)])
    target = torch.randn(blocks, size, 2).double()
    expected = torch.linalg.solve(dense, target.flatten(0, 1))
    torch.testing.assert_close(matrix.solve(target).flatten(0, 1), expected)
    torch.testing.assert_close(matrix.inverse_diagonal().flatten(), dense.inverse().diagonal())


@pytest.mark.parametrize("count", [5, 101, 700])
def test_scalar_bands_have_the_solution_and_gradients_of_the_dense_matrix(count):
    bands = torch.rand(3, count).double() + torch.tensor([[5], [0], [0]])
    bands, target = bands.requires_grad_(), torch.randn(count).double()
    inside = bands * (torch.arange(count) + torch.arange(3)[:, None] < count)
    upper = inside[1, :-1].diag(1) + inside[2, :-2].diag(2)
    expected = torch.linalg.solve(inside[0].diag() + upper + upper.T, target)
    found = solve_scalar_bands(inside, target)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(solve_scalar_bands(inside.detach(), target), expected)
    gradients = (torch.autograd.grad(x.sum(), bands, retain_graph=True) for x in (found, expected))
    torch.testing.assert_close(*gradients)
