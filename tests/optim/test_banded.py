import pytest
import torch

from torchphase.optim.banded import BlockBanded, solve_overlapping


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


@pytest.mark.parametrize("count", [1, 2, 5, 99, 100, 101, 112, 1599, 1600])
@pytest.mark.parametrize("span", [2, 3])
def test_overlapping_systems_have_the_solution_and_gradients_of_their_dense_sum(count, span):
    factors = torch.randn(count, span, span + 1, dtype=torch.float64, requires_grad=True)
    unknown = torch.arange(count)[:, None] + torch.arange(span)
    root = (factors[..., :-1] + 3 * torch.eye(span)) * (unknown < count)[..., None]
    matrices, targets = root @ root.mT, factors[..., -1] * (unknown < count)
    dense = matrices.new_zeros(count + span, count + span)
    dense = dense.index_put((unknown[:, :, None], unknown[:, None]), matrices, accumulate=True)
    target = targets.new_zeros(count + span).index_put((unknown,), targets, accumulate=True)
    expected = torch.linalg.solve(dense[:count, :count], target[:count])
    equations = torch.cat([matrices, targets[..., None]], 2)
    with torch.inference_mode():  # what it caches must still serve a gradient
        torch.testing.assert_close(solve_overlapping(equations), expected)
    found = solve_overlapping(equations)
    gradients = (
        torch.autograd.grad(x.sum(), factors, retain_graph=True) for x in (found, expected)
    )
    torch.testing.assert_close(*gradients)
