"""Banded normal equations along the knots, in a number of operations that is fixed."""

import torch
from torch import Tensor
from torch.nn.functional import pad

WINDOW = 64
"""Unknowns that are solved together: far more than the knots over which a curve is smoothed."""


def solve_banded(bands: list[Tensor], target: Tensor) -> Tensor:
    """Nearly solve a positive definite system in which ``bands[d][i]`` ties unknown i to i + d.

    Half-overlapping windows are solved exactly and crossfaded. What couples unknowns further apart
    than that is lost, so use it for a step: the next one makes up the rest.
    """
    count, half = len(target), WINDOW // 2
    rows = pad(torch.stack([target, *bands]).double(), (half, half + -count % half))
    windows = rows.unfold(1, WINDOW, half)
    matrix = torch.diag_embed(torch.where(windows[1] > 0, windows[1], 1.0))
    for distance, band in enumerate(windows[2:], 1):
        matrix.diagonal(-distance, 1, 2).copy_(band[:, :-distance])
    factor, _ = torch.linalg.cholesky_ex(matrix)
    halfway = torch.linalg.solve_triangular(factor, windows[0, :, :, None], upper=False)
    solved = torch.linalg.solve_triangular(factor.mT, halfway, upper=True)[..., 0]
    fade = torch.hann_window(WINDOW, dtype=solved.dtype, device=solved.device)[:half]
    joined = torch.lerp(solved[:-1, half:], solved[1:, :half], fade)
    return joined.flatten()[:count].nan_to_num(0.0, 0.0, 0.0).to(target.dtype)
