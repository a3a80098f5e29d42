"""Positive definite block-banded systems, in time and memory that are linear in their length."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

DENSE_ROWS = 100
"""A matrix up to this size is factorised whole in less time than a level of reduction takes."""

STRETCH = 6
"""A scalar system is cut into stretches of this many bandwidths. Shorter ones need more levels of
reduction, and longer ones more arithmetic."""


def inverse_of_definite(matrices: Tensor) -> Tensor:
    """Invert positive definite matrices. Unlike `torch.inverse`, it never waits on a GPU."""
    factor = torch.linalg.cholesky_ex(matrices).L
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.mT @ root


class BlockBanded:
    """A symmetric positive definite matrix with two bands of blocks beside its diagonal.

    Pairs of blocks form a block-tridiagonal matrix, which is factorised by cyclic reduction: each
    level eliminates every other block in one batch, until what is left is small.

    Args:
        bands: Three tensors ``[blocks, size, size]``. ``bands[k][i]`` is block (i, i + k), and is
            zero where that lies outside the matrix.
    """

    def __init__(self, bands: Sequence[Tensor]) -> None:
        self._count, self._size = bands[0].shape[:2]
        diagonal, upper = _paired(*bands)
        self._levels: list[tuple[Tensor, Tensor, Tensor]] = []
        while len(diagonal) > max(1, DENSE_ROWS // (2 * self._size)):
            kept, gone = (len(diagonal) + 1) // 2, len(diagonal) // 2
            inverse = inverse_of_definite(diagonal[1::2])
            left, right = upper[::2][:gone].mT, upper[1::2]
            to_left, to_right = inverse @ left, inverse @ right
            self._levels.append((inverse, to_left, to_right))
            diagonal = diagonal[::2] - _onto_kept(left.mT @ to_left, right.mT @ to_right, kept)
            upper = _resized(-left.mT @ to_right, kept)
        self._factor = torch.linalg.cholesky_ex(_dense(diagonal, upper)).L

    def solve(self, target: Tensor) -> Tensor:
        """The solution for ``target[blocks, size, columns]``."""
        target = _resized(target, self._count + self._count % 2)
        target = target.reshape(-1, 2 * self._size, target.shape[-1])
        eliminated = []
        for _, to_left, to_right in self._levels:
            even, odd = target[::2], target[1::2]
            eliminated.append(odd)
            target = even - _onto_kept(to_left.mT @ odd, to_right.mT @ odd, len(even))
        even = _solve_factorised(self._factor, target.flatten(0, 1)).reshape(target.shape)
        for inverse, to_left, to_right in reversed(self._levels):
            before, after = _neighbours(even, len(inverse))
            even = _interleaved(
                even, inverse @ eliminated.pop() - to_left @ before - to_right @ after
            )
        return even.reshape(-1, self._size, even.shape[-1])[: self._count]

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of the inverse, ``[blocks, size]``, by Takahashi's recurrence."""
        last = _solve_factorised(self._factor, torch.ones_like(self._factor[0]).diag())
        last = last.unflatten(1, (-1, 2 * self._size)).unflatten(0, (-1, 2 * self._size))
        diagonal, upper = (last.diagonal(band, 0, 2).permute(2, 0, 1) for band in (0, 1))
        upper = _resized(upper, len(diagonal))
        for inverse, to_left, to_right in reversed(self._levels):
            before, after = _neighbours(diagonal, len(inverse))
            across = upper[: len(inverse)]
            with_left = -(to_left @ before + to_right @ across.mT)
            with_right = -(to_left @ across + to_right @ after)
            own = inverse - with_left @ to_left.mT - with_right @ to_right.mT
            upper = _interleaved(_resized(with_left.mT, len(diagonal)), with_right)
            diagonal = _interleaved(diagonal, own)
        return diagonal.diagonal(dim1=1, dim2=2).reshape(-1, self._size)[: self._count]


def _dense(diagonal: Tensor, upper: Tensor) -> Tensor:
    count, size = diagonal.shape[:2]
    matrix = diagonal.new_zeros(count, size, count, size)
    for band, blocks in ((0, diagonal), (1, upper[:-1]), (-1, upper[:-1].mT)):
        matrix.diagonal(band, 0, 2).copy_(blocks.permute(1, 2, 0))
    return matrix.view(count * size, -1)


def _paired(own: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonal and the upper band of the same matrix, in blocks of twice the size."""
    if len(own) % 2:
        own = torch.cat([own, torch.eye(own.shape[1], dtype=own.dtype, device=own.device)[None]])
        first, second = _resized(first, len(own)), _resized(second, len(own))

    def joined(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
        return torch.cat([torch.cat([a, b], 2), torch.cat([c, d], 2)], 1)

    diagonal = joined(own[::2], first[::2], first[::2].mT, own[1::2])
    return diagonal, joined(second[::2], torch.zeros_like(own[::2]), first[1::2], second[1::2])


def _resized(blocks: Tensor, count: int) -> Tensor:
    return pad(blocks, (0, 0, 0, 0, 0, count - len(blocks)))


def _onto_kept(on_left: Tensor, on_right: Tensor, count: int) -> Tensor:
    """Sum what each eliminated block passes to its two neighbours."""
    return _resized(on_left, count) + pad(on_right, (0, 0, 0, 0, 1, 0))[:count]


def _neighbours(kept: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return kept[:count], _resized(kept, count + 1)[1:]


def _interleaved(even: Tensor, odd: Tensor) -> Tensor:
    return torch.stack([even, _resized(odd, len(even))], 1).flatten(0, 1)[: len(even) + len(odd)]


def solve_scalar_bands(bands: Sequence[Tensor], target: Tensor) -> Tensor:
    """Solve a positive definite system whose entry (i, i + k) is ``bands[k][i]``, by dissection.

    The first rows of each stretch cut its other rows off from all else. Those are eliminated in
    one batch, which leaves a much shorter banded system.
    """
    return _dissected(torch.stack(list(bands), 1), target)


def _dissected(rows: Tensor, target: Tensor) -> Tensor:
    count, width = len(rows), rows.shape[1] - 1
    if count <= DENSE_ROWS:
        factor = _cholesky(_unskewed(rows)[:count, :count])
        return _solve_factorised(factor, target[:, None])[:, 0]
    size = STRETCH * width
    rows = torch.cat([rows, pad(rows.new_ones(-count % size, 1), (0, width))])
    local = _unskewed(rows.view(-1, size, width + 1))
    target = pad(target, (0, -count % size)).view(-1, size, 1)
    inner = local[:, width:size]
    sides = torch.cat([local[:, :width, width:size].mT, inner[..., size:], target[:, width:]], 2)
    factor = _cholesky(inner[..., width:size])
    sides = torch.linalg.solve_triangular(factor, sides, upper=False)

    # The last stretch passes nothing on, so that rolling brings zeros to the first.
    own, passed = (sides[..., :-1].mT @ sides).split(width, 1)
    passed = passed.roll(1, 0)
    diagonal = local[:, :width, :width] - own[..., :width] - passed[..., width:-1]
    upper = torch.cat([diagonal.triu(), -own[..., width:-1]], 2)
    skewed = pad(upper.flatten(1), (0, width)).view(-1, 2 * width + 1)[:, :-1]
    left = target[:, :width, 0] - own[..., -1] - passed[..., -1]
    first = _dissected(skewed, left.flatten()).view(-1, width, 1)

    known = sides[..., -1:] - sides[..., :-1] @ torch.cat([first, first.roll(-1, 0)], 1)
    rest = torch.linalg.solve_triangular(factor.mT, known, upper=True)
    return torch.cat([first, rest], 1).flatten()[:count]


def _unskewed(rows: Tensor) -> Tensor:
    """The upper triangular matrices whose entry (i, i + k) is ``rows[..., i, k]``."""
    count, width = rows.shape[-2], rows.shape[-1] - 1
    size = count + width
    return pad(rows, (0, count, 0, width)).flatten(-2)[..., : size**2].unflatten(-1, (size, size))


def _cholesky(upper: Tensor) -> Tensor:
    """Of symmetric matrices, from one triangle. Only the gradient needs the other."""
    matrices = upper.mT + upper.triu(1) if upper.requires_grad else upper.mT
    return torch.linalg.cholesky_ex(matrices).L


def _solve_factorised(factor: Tensor, target: Tensor) -> Tensor:
    halfway = torch.linalg.solve_triangular(factor, target, upper=False)
    return torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
