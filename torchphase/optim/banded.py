"""Positive definite block-banded systems, in time and memory that are linear in their length."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

DENSE_ROWS = 100
"""A matrix up to this size is factorised whole in less time than a level of reduction takes."""

FIRST_STRETCH, STRETCH = 16, 32
"""Unknowns in a stretch of `solve_overlapping`. The first level has most of the arithmetic, which
short stretches save. Long ones need fewer levels."""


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
            kept = (len(diagonal) + 1) // 2
            gone = len(diagonal) // 2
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


def solve_overlapping(equations: Tensor) -> Tensor:
    """Solve the sum of small systems that overlap along a diagonal, by nested dissection.

    Args:
        equations: ``[count, span, span + 1]``. Each is a symmetric matrix on the unknowns from its
            own index on, beside its right-hand side. Their sum is positive definite, and entries
            for unknowns past the last are zero.

    Returns:
        The ``[count]`` unknowns.
    """
    return _dissected(equations, 1, FIRST_STRETCH)[: len(equations)]


def _dissected(equations: Tensor, step: int, stretch: int) -> Tensor:
    """For systems that start ``step`` unknowns apart. Some zeros follow the solution.

    Neighbours are summed into stretches, whose inner unknowns are eliminated in one batch. That
    leaves a small system on the two ends of each stretch, and these overlap in turn.
    """
    count, span = equations.shape[:2]
    shared = span - step
    if count < DENSE_ROWS // step:
        (whole,) = _stretches(equations, step, DENSE_ROWS // step, ends_last=False)
        return _solve_factorised(torch.linalg.cholesky_ex(whole[:, :-1]).L, whole[:, -1:])[:, 0]
    stretches = _stretches(equations, step, stretch // step, ends_last=True)
    inner = stretches.shape[1] - 2 * shared
    factor = torch.linalg.cholesky_ex(stretches[:, :inner, :inner]).L
    sides = torch.linalg.solve_triangular(factor, stretches[:, :inner, inner:], upper=False)
    coupling = sides[..., :-1]
    target = sides[..., -1:]
    reduced = torch.baddbmm(stretches[:, inner:, inner:], coupling.mT, sides, alpha=-1)

    ends = _dissected(reduced, shared, STRETCH)
    ends = ends.unfold(0, 2 * shared, shared)[: len(reduced), :, None]
    target = torch.baddbmm(target, coupling, ends, alpha=-1)
    within = torch.linalg.solve_triangular(factor.mT, target, upper=True)
    return torch.cat([ends[:, :shared], within], 1).flatten()


def _stretches(equations: Tensor, step: int, members: int, *, ends_last: bool) -> Tensor:
    """The sums of so many systems each. At least one system x = 0 fills up the last."""
    count, span = equations.shape[:2]
    places, filler = _places(span, step, members, ends_last, equations.dtype, equations.device)
    entries = torch.cat([equations, filler[count % members :]]).view(-1, len(places))
    size = (members - 1) * step + span
    sums = entries.new_zeros(len(entries), size * (size + 1))
    return sums.scatter_add_(1, places.expand_as(entries), entries).view(-1, size, size + 1)


@cache
@torch.inference_mode(False)
def _places(
    span: int, step: int, members: int, ends_last: bool, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Where each entry of a stretch's systems lies in their sum, and as many systems x = 0."""
    shared = span - step
    size = members * step + shared
    order = torch.arange(size, device=device)
    if ends_last:
        order[:-shared] = order[:-shared].roll(shared)
    row = order.unfold(0, span, step)
    column = pad(row, (0, 1), value=size)
    places = row[:, :, None] * (size + 1) + column[:, None]
    filler = torch.eye(span, span + 1, dtype=dtype, device=device)
    return places.flatten(), filler.expand(members, -1, -1)


def _solve_factorised(factor: Tensor, target: Tensor) -> Tensor:
    halfway = torch.linalg.solve_triangular(factor, target, upper=False)
    return torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
