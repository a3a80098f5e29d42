import pytest
import torch

from torchphase.optim.banded import BlockBanded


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
