"""A second start for Θ, from each part's sound without the others.

Where notes overlap, the first start lets Θ slip by whole turns of some partial. No step along a
gradient undoes that, so the fit would keep whichever optimum it had fallen into.
"""

import torch
from torch import Tensor

from torchphase.dsp.linear import over_channels
from torchphase.dsp.masks import masked
from torchphase.dsp.phasors import power
from torchphase.gradients import steering_only
from torchphase.models.complex_basis.lanes import Lanes
from torchphase.models.complex_basis.objective import Objective
from torchphase.models.complex_basis.partials import State, rotation
from torchphase.models.complex_basis.start import track_phase

FACTORISED = 0.5
"""The weight of the first NMF, beside the fit, in each part's claim on the residual."""

BASIS_SECONDS = 0.3
"""The partials start again from their means over this long."""


def retracked(objective: Objective, lanes: Lanes, state: State, residual: Tensor) -> State:
    """The same gains, with Θ and the partials measured anew."""
    slots = objective.slots
    atoms = objective.atoms.apart(lanes.slots)
    amplitudes = state.amplitudes()
    claim = power(amplitudes) + objective.prior.variance + 1e-6
    fitted = atoms.squared.place(claim)
    factorised = lanes.factors.by_part().movedim(2, 0).flatten(2, 3)
    claims = fitted.addcmul(factorised, factorised, value=FACTORISED)
    per_claim = masked(residual, objective.seen) * (claims.sum(1) + 1e-6).reciprocal()
    parts = atoms.place(amplitudes).addcmul_(claims, per_claim[:, None])
    seen = atoms.amplitudes(parts) * atoms.share(claim, fitted + 1e-9)
    with steering_only():
        clear = objective.atoms.share(claim, fitted.sum(1) + 1e-9)
        trust = (over_channels(clear) / clear.shape[-1]).sqrt() * slots.in_band
        phase = track_phase(slots, objective.fundamental, seen, trust)
    turn = rotation(slots, phase)
    gain = state.gain[:, None, None]
    total = slots.smooth(torch.view_as_real(seen * (turn.conj() * gain)), BASIS_SECONDS)
    energy = slots.smooth(gain.square(), BASIS_SECONDS) + 1e-9
    return State(state.gain, phase, torch.view_as_complex(total) / energy, turn)
