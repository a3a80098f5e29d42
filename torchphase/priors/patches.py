"""Spectrograms as a network takes them: ``[..., frames, patches, channels]``.

A patch is `PATCH` neighbouring bins of one frame. Its channels are the features of all of them.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchphase.dsp.linear import linear
from torchphase.optim.precision import working_type
from torchphase.priors.layers import spatial

PATCH = 4
"""Bins that a network takes as one position, which is what makes it affordable."""


def to_patches(features: list[Tensor]) -> Tensor:
    """From ``[..., frames, bins]`` each. Frames and patches are padded to even numbers."""
    frames, bins = features[0].shape[-2:]
    planes = torch.stack(features).to(working_type(features[0]))
    if bins % (2 * PATCH) or frames % 2:
        planes = pad(planes, (0, -bins % (2 * PATCH), 0, frames % 2))
    patches = _transposed(planes.view(len(features), -1, PATCH))
    return patches.view(*planes.shape[1:-1], -1, len(features) * PATCH)


def from_patches(patches: Tensor) -> Tensor:
    """The other way, to ``[features, ..., frames, bins]`` with that padding."""
    planes = _transposed(patches.reshape(patches.shape[:-1].numel(), -1, PATCH))
    return planes.view(len(planes), *patches.shape[:-2], -1)


def halved(fine: Tensor) -> Tensor:
    """The mean of each block of 2 frames by 2 patches."""
    return spatial(partial(avg_pool2d, kernel_size=2), fine)


def plus_doubled(fine: Tensor, coarse: Tensor) -> Tensor:
    """Each position of ``coarse`` added to its block of 2 frames by 2 patches."""
    along_patches = torch.cat([coarse, coarse], -1).view_as(fine[:, :, ::2])
    return (fine.unflatten(2, (-1, 2)) + along_patches[:, :, :, None]).flatten(2, 3)


def _transposed(patches: Tensor) -> Tensor:
    """A contiguous ``patches.transpose(0, 1)``. For speed each patch moves as one wide number."""

    def transpose(values: Tensor) -> Tensor:
        wide = torch.int64 if values.element_size() == 2 else torch.complex128
        return values.view(wide).transpose(0, 1).contiguous().view(values.dtype)

    return linear(transpose, transpose, patches)
