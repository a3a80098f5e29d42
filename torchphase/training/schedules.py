"""Learning rates over the steps of a run."""

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from torchphase.errors import check_number


def trapezoid(optimizer: Optimizer, *, steps: int, warmup: int, decay: float) -> LambdaLR:
    """Rises over ``warmup`` steps, and falls to zero over the last share ``decay`` of ``steps``.

    Examples:
        >>> import torch
        >>> from torchphase.training import trapezoid
        >>> optimizer = torch.optim.SGD([torch.zeros(1)], lr=1.0)
        >>> trapezoid(optimizer, steps=100, warmup=3, decay=0.5).get_last_lr()
        [0.25]
    """
    check_number("warmup", warmup, 0, whole=True)
    check_number("decay", decay, 0, 1)

    def factor(step: int) -> float:
        falling = max(steps - step, 1) / (decay * steps) if decay and steps > 0 else 1.0
        return min(1.0, (step + 1) / (warmup + 1), falling)

    return LambdaLR(optimizer, factor)
