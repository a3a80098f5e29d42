"""What the fit knows of each part's noise, on the grid of a spectrogram."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchphase.dsp import Stft
from torchphase.dsp.masks import masked
from torchphase.dsp.phasors import power
from torchphase.gradients import steering
from torchphase.models.complex_basis.objective import Objective, by_recording
from torchphase.score.slots import Slots

ATTACK_SECONDS = 0.05
"""How far from its written onset a note's hammer, pluck, bow or consonant is expected."""


class Cues:
    """Gives `Leftover.cues` at any window. Nothing is computed for a prior that does not ask."""

    def __init__(self, objective: Callable[[], Objective], slots: Slots, gain: Tensor) -> None:
        self._objective = objective
        self._slots = slots
        self._gain = gain

    def __call__(self, stft: Stft, frames: int, bins: int) -> tuple[Tensor, Tensor]:
        claims, attacks = self._of_the_fit
        own = self._slots.stft
        if stft is not own:
            pace = stft.frame_period / own.frame_period
            frame = (torch.arange(frames, device=attacks.device) * pace).round().long()
            beyond = round(frames * pace) + 1 - attacks.shape[-1]
            attacks = avg_pool1d(pad(attacks, (0, beyond)), 2 * round(pace) + 1, 1, round(pace))
            attacks = attacks.index_select(2, frame)
            finer = round(own.bin_width / stft.bin_width)
            claims = pad(claims[..., : bins // finer + 2], (0, 0, 0, beyond))
            claims = _interpolated(claims.index_select(3, frame), finer)
        return claims[..., :bins], attacks[:, :, None, :, None].expand_as(claims[..., :1])

    @cached_property
    def _of_the_fit(self) -> tuple[Tensor, Tensor]:
        """``[parts, recordings, channels, frames, bins]`` and ``[parts, recordings, frames]``."""
        objective = self._objective()
        slots = self._slots
        claim = objective.prior.variance if objective.prior.claim is None else objective.prior.claim
        present = None if slots.presence is None else slots.expand(slots.presence)[:, None, None]
        claims = objective.atoms.apart(slots).squared.place(masked(claim, present))

        energy = steering(self._gain).square()
        onset = torch.exp(-(slots.since_onset / ATTACK_SECONDS).square()) * slots.live
        fresh = slots.expand(slots.mean(energy, energy)) * onset
        cell = slots.plane * slots.frames + slots.frame
        attacks = energy.new_zeros(slots.planes * slots.frames).index_add_(0, cell, fresh)
        attacks = attacks.view(slots.planes, -1)
        heard = power(objective.observed).sum((0, 2))
        share = (attacks / (attacks + heard + 1e-6)).unflatten(1, (slots.recordings, -1))
        return by_recording(claims.movedim(1, 0), slots.recordings), share


def _interpolated(values: Tensor, finer: int) -> Tensor:
    """Linearly, at so many places in each step of the last axis."""
    between = [torch.lerp(values[..., :-1], values[..., 1:], n / finer) for n in range(finer)]
    return torch.stack(between, -1).flatten(-2)
