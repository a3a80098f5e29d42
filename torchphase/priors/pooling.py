"""What a note's partials should be, judged from the part's other notes and the dictionary.

This is what settles octaves and unisons: a partial that is buried in one note is clean in another.
"""

import torch
from torch import Tensor

from torchphase.dsp.masks import masked
from torchphase.dsp.phasors import angle, magnitude, phasor
from torchphase.gradients import steering
from torchphase.priors.base import Estimate
from torchphase.priors.constants import PriorConstants
from torchphase.priors.dictionary import best_rotation


class Pool:
    """Tensors here are ``[notes, partials]`` or ``[notes, partials, channels]``."""

    def __init__(self, estimate: Estimate, constants: PriorConstants) -> None:
        slots, trust, known = estimate.slots, estimate.trust, estimate.known
        self.slots = slots
        self.constants = constants
        self.trust = trust + constants.least_trust
        if slots.presence is not None:
            self.trust = self.trust * (slots.presence[:, None] + 1e-6)
        part = slots.key_part
        pitch = slots.key_pitch
        closeness = torch.exp(-(pitch[..., None] - pitch[:, None]).abs() / constants.pitch_reach)
        self.kinship = (part[:, None] == part) * closeness
        self.known_weight = self.known_amplitude = self.known_direction = torch.zeros_like(trust)
        if known is not None:
            sure = known.evidence / (known.evidence + 1) / (1 + known.spread**2)
            self.known_weight = constants.dictionary_weight * sure
            self.known_amplitude = known.amplitude
            offset = phasor(known.phase_offset)
            self.known_direction = known.concentration * offset

    def powers(self, own: Tensor) -> Tensor:
        """The expected |partial|², given each note's ``own``, which sums to 1."""
        constants, slots = self.constants, self.slots
        amplitude = (own.sum(-1) + 1e-8).sqrt()
        terms = torch.stack([amplitude * self.trust, self.trust], -1)
        by_key = self._by_key(terms).view(*slots.key_pitch.shape, -1)
        related = (self.kinship @ by_key).view(-1, *terms.shape[1:])
        related = (related[slots.note_key] - terms).clamp(min=0) + constants.own_weight * terms
        total = related[..., 0] + self.known_weight * self.known_amplitude
        pooled = (total / (related[..., 1] + self.known_weight)).square()
        pooled = pooled * (pooled / amplitude.square()) ** constants.pool_contrast + 1e-6
        if own.shape[-1] == 1:
            return pooled[..., None]
        present = None if slots.presence is None else slots.presence[:, None]
        balance = own.new_zeros(len(slots.notes.parts), own.shape[-1])
        balance = balance.index_add_(0, slots.note_part, masked(own.sum(1), present)) + 1e-6
        return pooled[..., None] * (balance / balance.sum(1, keepdim=True))[slots.note_part, None]

    def directions(self, basis: Tensor) -> Tensor:
        """The expected exp(jΔφ_p) in each note's own gauge, shorter where it is less sure."""
        key = self.slots.note_key
        trust = self.trust[:, None]
        basis = basis.mT
        fixed = steering(basis)
        weight = self.known_weight[:, None]
        known = weight * self.known_direction[:, None]
        votes = basis * (trust / magnitude(basis))
        steer = fixed * steering(trust)
        turn = phasor(-self.slots.number * angle(fixed[..., :1]))
        consensus = steering(self._by_key(votes * turn)[key] + known)
        votes = votes * best_rotation(steer, consensus)
        others = self._by_key(votes)[key] - votes + known
        count = self._by_key(trust)[key] - trust + weight + self.constants.chance_notes
        direction = others / count
        direction = direction * best_rotation(steering(direction), steer)
        return direction.mT

    def _by_key(self, values: Tensor) -> Tensor:
        total = values.new_zeros(self.slots.key_pitch.numel(), *values.shape[1:])
        return total.index_add_(0, self.slots.note_key, values)
