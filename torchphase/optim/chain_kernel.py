"""`ChainSolver` as two Triton kernels in place of about a hundred operators.

Each lane takes one column of one block. It eliminates the block's inner rows from top to bottom,
which leaves the same system on the blocks' first rows as cyclic reduction does.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

LANES = 64


@triton.jit
def eliminate(
    system: tl.tensor,
    factors: tl.tensor,
    ends: tl.tensor,
    count: int,
    columns: int,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """``system`` is ``[rows + 1, columns, 3]``: the weight, the stiffness and the target."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    live = lane < count
    step = 3 * columns
    at = (lane // columns * ROWS * columns + lane % columns) * 3
    first_weight = tl.load(system + at, live)
    first_target = tl.load(system + at + 2, live)
    to_first = tl.load(system + at + step + 1, live, 0.0)
    weight = tl.full((LANES,), 0, to_first.dtype)
    target = weight
    for _ in range(1, ROWS):
        at += step
        weight += tl.load(system + at, live, 1.0)
        target += tl.load(system + at + 2, live, 0.0)
        to_next = tl.load(system + at + step + 1, live, 0.0)
        inverse = 1 / (weight + to_first + to_next)
        up = to_first * inverse
        down = to_next * inverse
        tl.store(factors + at, target * inverse, live)
        tl.store(factors + at + 1, up, live)
        tl.store(factors + at + 2, down, live)
        first_weight += up * weight
        first_target += up * target
        weight = down * weight
        target = down * target
        to_first = down * to_first
    tl.store(ends + lane, first_weight + to_first, live)
    tl.store(ends + count + lane, first_target, live)
    tl.store(ends + 2 * count + lane, weight + to_first, live)
    tl.store(ends + 3 * count + lane, target, live)


@triton.jit
def substitute(
    factors: tl.tensor,
    firsts: tl.tensor,
    solution: tl.tensor,
    count: int,
    columns: int,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """From the solution at each block's first row to the others, from bottom to top."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    live = lane < count
    at = (lane // columns * ROWS + ROWS - 1) * columns + lane % columns
    first = tl.load(firsts + lane, live, 0.0)
    value = tl.load(firsts + lane + columns, lane + columns < count, 0.0)
    for _ in range(1, ROWS):
        own = factors + 3 * at
        value = tl.load(own, live) + tl.load(own + 1, live) * first + tl.load(own + 2, live) * value
        tl.store(solution + at, value, live)
        at -= columns
    tl.store(solution + at, first, live)


def solve_blocks(weight: Tensor, stiffness: Tensor, rows: int, target: Tensor) -> Tensor:
    """What `ChainSolver` gives with blocks of so many rows. The three tensors broadcast."""
    if target.is_complex():
        pairs = torch.view_as_real(target.resolve_conj())
        solved = solve_blocks(weight[..., None], stiffness[..., None], rows, pairs)
        return torch.view_as_complex(solved).detach()
    length = len(target)
    blocks = -(-len(target) // rows)
    system = target.new_zeros(blocks * rows + 1, *target.shape[1:], 3)
    system[length:, ..., 0] = 1
    system[:length] = torch.stack(torch.broadcast_tensors(weight, stiffness, target), -1)
    columns = target[0].numel()
    factors = torch.empty_like(system)
    ends = target.new_empty(2, 2, blocks, columns)
    solution = target.new_empty(blocks * rows, *target.shape[1:])
    grid = (-(-blocks * columns // LANES),)
    sizes = (blocks * columns, columns, rows, LANES)
    with torch.cuda.device_of(target):
        eliminate[grid](system, factors, ends, *sizes)
        ends[0, :, 1:] += ends[1, :, :-1]
        substitute[grid](factors, ends[0, 1] / ends[0, 0], solution, *sizes)
    return solution[:length].detach()
