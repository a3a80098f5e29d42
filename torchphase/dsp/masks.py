"""Masks on spectrograms: the one rule for sharing among parts, and bins to hold out."""

import torch
from torch import Tensor

from torchphase.dsp.stft import Stft


def soft_masks(claims: Tensor, reserve: Tensor | float) -> Tensor:
    """Each of ``claims[parts, ...]`` over their sum and the residual's own claim, ``reserve``."""
    return claims / (claims.sum(0) + reserve)


def random_patches(
    like: Tensor, stft: Stft, share: float, generator: torch.Generator | None
) -> Tensor:
    """True on about that share of ``like[..., frames, bins]``, the same in all channels.

    A patch spans two windows and three main lobes: a lone bin would follow from its neighbours.
    """
    size = 2 * stft.size // stft.hop, 12
    grid = [-(-count // step) for count, step in zip(like.shape[-2:], size, strict=True)]
    chosen = (torch.rand(grid, generator=generator, device="cpu") < share).to(like.device)
    patches = chosen.repeat_interleave(size[0], 0).repeat_interleave(size[1], 1)
    return patches[: like.shape[-2], : like.shape[-1]].expand_as(like)


def masked(values: Tensor, mask: Tensor | None) -> Tensor:
    """The product, where None stands for all ones."""
    return values if mask is None else values * mask
