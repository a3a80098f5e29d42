"""A second start for Θ, from each part's sound without the others.

Where notes overlap, the first start lets Θ slip by whole turns of some partial. No step along a
gradient undoes that, so the fit would keep whichever optimum it had fallen into.
"""

import torch
from torch import Tensor

from torchphase.dsp.masks import soft_masks
from torchphase.dsp.phasors import power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.gradients import steering_only
from torchphase.models.complex_basis.objective import Objective, flattened, in_a_row
from torchphase.models.complex_basis.partials import State, rotation
from torchphase.models.complex_basis.start import Start, track_phase

FACTORISED = 0.5
"""The weight of the first NMF, beside the fit, in each part's claim on the residual."""

BASIS_SECONDS = 0.3
"""The partials start again from their means over this long."""


def retracked(objective: Objective, start: Start, state: State, residual: Tensor) -> State:
    """The same gains, with Θ and the partials measured anew."""
    slots, atoms, amplitudes = objective.slots, objective.atoms, state.amplitudes()
    claim = power(amplitudes) + objective.prior.variance + 1e-6
    own = atoms.place_power_by_part(claim)
    factorised = torch.stack(list(map(in_a_row, start.factors.by_part()))).square()
    masks = soft_masks(own + FACTORISED * factorised, 1e-6)
    if objective.seen is not None:
        residual = residual * objective.seen
    parts = atoms.place_by_part(amplitudes) + masks * objective.shaped(residual)
    seen = atoms.amplitudes_by_part(parts) * _share(
        claim, atoms.pick_power_by_part(1 / (own + 1e-9))
    )
    with steering_only():
        clear = _share(claim, atoms.pick_power(1 / (flattened(own.sum(0)) + 1e-9)))
        trust = clear.mean(-1).sqrt() * slots.in_band
        phase = track_phase(slots, objective.fundamental, seen, trust)
    turn, gain = rotation(slots, phase), state.gain[:, None, None]
    total = slots.smooth(torch.view_as_real(seen * turn.conj() * gain), BASIS_SECONDS)
    energy = slots.smooth(gain.square(), BASIS_SECONDS) + 1e-9
    return State(state.gain, phase, torch.view_as_complex(total) / energy, turn)


def _share(claim: Tensor, inverse_total: Tensor) -> Tensor:
    """How much of the power under a partial's lobe is its own."""
    return (claim * inverse_total / HANN_ENERGY).clamp(1e-6, 1)
