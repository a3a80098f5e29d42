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
from torchphase.models.complex_basis.objective import Objective

ATTACK_SECONDS = 0.05
"""How far from its written onset a note's hammer, pluck, bow or consonant is expected."""


class Cues:
    """Gives `Leftover.cues` at any window. Nothing is computed for a prior that does not ask."""

    def __init__(self, objective: Callable[[], Objective], gain: Tensor) -> None:
        self._objective, self._gain = objective, gain

    def __call__(self, stft: Stft, frames: int, bins: int) -> tuple[Tensor, Tensor]:
        own, variance, attack = self._of_the_fit
        if stft is own:
            return variance[..., :bins], attack[:, :, None, :, None].expand_as(variance[..., :1])
        pace, finer = stft.frame_period / own.frame_period, round(own.bin_width / stft.bin_width)
        frame = (torch.arange(frames, device=attack.device) * pace).round().long()
        beyond = round(frames * pace) + 1 - attack.shape[-1]
        attack = avg_pool1d(pad(attack, (0, beyond)), 2 * round(pace) + 1, 1, round(pace))
        variance = pad(variance[..., : bins // finer + 2], (0, 0, 0, beyond)).index_select(3, frame)
        between = torch.arange(finer, device=attack.device).to(attack) / finer
        variance = torch.lerp(variance[..., :-1, None], variance[..., 1:, None], between).flatten(
            -2
        )
        attack = attack.index_select(2, frame)[:, :, None, :, None]
        return variance[..., :bins], attack.expand_as(variance[..., :1])

    @cached_property
    def _of_the_fit(self) -> tuple[Stft, Tensor, Tensor]:
        """``[parts, recordings, channels, frames, bins]`` and ``[parts, recordings, frames]``."""
        objective = self._objective()
        slots, energy = objective.slots, steering(self._gain).square()
        present = None if slots.presence is None else slots.expand(slots.presence)[:, None, None]
        claim = objective.prior.variance if objective.prior.claim is None else objective.prior.claim
        variance = objective.atoms.place_power_by_part(masked(claim, present))
        onset = torch.exp(-(slots.since_onset / ATTACK_SECONDS).square()) * slots.live
        fresh = slots.expand(slots.mean(energy, energy)) * onset
        cell = slots.expand(slots.note_part % slots.planes) * slots.frames + slots.frame
        attack = energy.new_zeros(slots.planes * slots.frames).index_add_(0, cell, fresh)
        attack = attack.view(slots.planes, -1)
        heard = power(objective.observed).view(slots.frames, -1).sum(1)
        by_recording = slots.recordings, -1
        share = (attack / (attack + heard + 1e-6)).unflatten(1, by_recording)
        return slots.stft, variance.unflatten(2, by_recording).transpose(1, 2), share
