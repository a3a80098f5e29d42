"""The log-complex cost, which keeps errors of level and errors of phase apart."""

import torch
from torch import Tensor

from torchphase.dsp.phasors import wrap


def log_complex_cost(
    observed: Tensor, model: Tensor, weight: Tensor | None = None, *, floor: float = 1e-9
) -> Tensor:
    """Σ weight·|ln observed − ln model|²: Eq. 9–10 of Kirchhoff et al. (2014).

    Each logarithm takes the branch that is nearest to the other (Eq. 15), so a bin costs its
    squared log ratio of magnitudes plus its squared wrapped difference of phases.

    Args:
        observed: A complex spectrogram, or any complex values.
        model: Another. The two and ``weight`` broadcast.
        weight: Not negative; 1 by default. Give 0 to bins where the model says nothing.
        floor: Smaller magnitudes count as this and have no phase, so that the cost and its
            gradient stay finite on silence. The default suits audio at a peak near 1.

    Examples:
        >>> import torch
        >>> from torchphase.losses import log_complex_cost
        >>> log_complex_cost(torch.tensor([1j]), torch.tensor([1 + 0j]))  # (π/2)²
        tensor(2.4674)
    """
    cost = log_complex_error(observed, model, floor)
    return (cost if weight is None else weight * cost).sum()


def log_complex_error(observed: Tensor, model: Tensor, floor: float = 1e-9) -> Tensor:
    """|ln observed − ln model|² of each bin."""
    observed_heard = observed.detach().abs() > floor
    model_heard = model.detach().abs() > floor
    observed = torch.where(observed_heard, observed, floor)
    model = torch.where(model_heard, model, floor)
    level = observed.abs().log() - model.abs().log()
    phase = wrap(observed.angle() - model.angle()) * (observed_heard & model_heard)
    return level.square() + phase.square()
