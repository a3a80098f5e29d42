"""The networks of `LearnedPrior`. Their last layers start at zero."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad, silu

from torchphase.dsp.masks import masked
from torchphase.score.slots import Slots

PATCH = 4
"""Bins that the spectrogram's network takes as one position, which is what makes it affordable."""

CONTEXT_SECONDS = 0.14


class PartialNetwork(nn.Module):
    """Sees each partial beside its neighbours in time, the rest of its note, and its part."""

    def __init__(self, inputs: tuple[int, int], outputs: tuple[int, int], width: int) -> None:
        """The counts are for each partial and for each slot."""
        super().__init__()
        self.partial, self.slot = nn.Linear(inputs[0], width), nn.Linear(inputs[1], width)
        self.own, self.near = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.context = nn.Sequential(nn.Linear(3 * width, 2 * width), nn.SiLU())
        self.from_context = nn.Linear(2 * width, width, bias=False)
        self.from_note = nn.Linear(width, width, bias=False)
        self.of_partial, self.of_slot = (
            _zeroed(nn.Linear(width, outputs[0])),
            _zeroed(nn.Linear(2 * width, outputs[1])),
        )

    def forward(
        self, slots: Slots, partial: Tensor, slot: Tensor, weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From ``[inputs, slots, partials]`` and ``[slots, inputs]`` to outputs laid out alike.

        ``weight[slots, partials]`` sums to 1 over the partials.
        """
        first = torch.addmm(self.partial.bias, partial.flatten(1).T, self.partial.weight.T)
        hidden = silu(first.unflatten(0, weight.shape) + self.slot(slot)[:, None], inplace=True)
        frame, over_note = (weight[..., None] * hidden).sum(1), slots.mean(hidden, slots.inside)
        note = slots.mean(frame, slots.inside)
        sums = pad(note, (0, 1), value=1.0) * slots.count[:, None]
        part = sums.new_zeros(len(slots.notes.parts), sums.shape[1]).index_add(
            0, slots.note_part, sums
        )[slots.note_part]
        whole = slots.expand(torch.cat([note, part[:, :-1] / part[:, -1:]], 1))
        context = self.context(torch.cat([frame, whole], 1))
        mixed = slots.expand(self.from_note(over_note) + self.own.bias)
        mixed = mixed.add_(self.from_context(context)[:, None]).flatten(0, 1)
        mixed = torch.addmm(mixed, hidden.flatten(0, 1), self.own.weight.T)
        mixed.addmm_(slots.smooth(hidden, CONTEXT_SECONDS).flatten(0, 1), self.near.weight.T)
        outputs = torch.addmm(self.of_partial.bias[:, None], self.of_partial.weight, silu(mixed).T)
        return outputs.unflatten(1, weight.shape), self.of_slot(context)


class SpectrogramNetwork(nn.Module):
    """A small U-net that treats all parts alike, and shows each the parts that it meets."""

    def __init__(self, inputs: tuple[int, int], outputs: int, width: int) -> None:
        """The inputs are counted for each part, and for all parts together."""
        super().__init__()
        self.own, self.shared = (nn.Linear(PATCH * count, width) for count in inputs)
        self.frequency = nn.Linear(1, width, bias=False)
        self.fine, self.coarse, self.wide = (
            nn.Conv2d(width, width, 3, padding=reach, dilation=reach) for reach in (1, 1, 2)
        )
        self.rivals = nn.Linear(width, width, bias=False)
        self.context = nn.Sequential(
            nn.Linear(2 * width, 2 * width), nn.SiLU(), nn.Linear(2 * width, width)
        )
        self.out = _zeroed(nn.Linear(width, PATCH * outputs))

    def forward(
        self, own: list[Tensor], shared: list[Tensor], bin_width: float, live: Tensor | None
    ) -> tuple[Tensor, ...]:
        """From features to outputs like the first.

        Args:
            own: ``[parts, recordings, frames, bins]``. The first is each part's share of the bin.
            shared: ``[recordings, frames, bins]``.
            bin_width: In Hz.
            live: ``[parts, recordings, frames]``, 0 for padding, which then changes no output.
        """
        parts, recordings, frames, bins = own[0].shape
        ours, theirs = _patches(own), _patches(shared)
        fine = coarse = None
        if live is not None:
            live = pad(live, (0, frames % 2))[..., None, None]
            ours, theirs = ours * live, theirs * live[0]
            coarse = live[:, :, ::2]
            fine = coarse[:, :, :, None].expand(-1, -1, -1, 2, -1, -1).flatten(2, 3)

        def spatial(layer: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
            image = layer(values.flatten(0, 1).permute(0, 3, 1, 2))
            return image.permute(0, 2, 3, 1).unflatten(0, (parts, recordings))

        kilohertz = torch.arange(ours.shape[3], device=ours.device).to(ours) * (
            PATCH * bin_width / 1000
        )
        common = self.shared(theirs) + self.frequency(
            (kilohertz.clamp(max=5)[:, None] + 0.05).log()
        )
        hidden = masked(_activated(self.own(ours), common), fine)
        share = ours[..., :PATCH].sum(-1).unflatten(2, (-1, 2)).sum(3).unflatten(3, (-1, 2)).sum(4)
        share = (share / (4 * PATCH) + 1e-4)[..., None]

        small = spatial(lambda image: silu(self.coarse(avg_pool2d(image, 2))), hidden)
        weighted, shares = small * masked(share, coarse), share.sum(3, keepdim=True)
        frame = weighted.sum(3, keepdim=True)
        part = frame.sum(2, keepdim=True) / (masked(shares, coarse).sum(2, keepdim=True) + 1e-9)
        context = self.context(torch.cat([frame / shares, part.expand_as(frame)], -1))
        small = silu((small + self.rivals(weighted.sum(0))).add_(context), inplace=True)
        small = spatial(self.wide, masked(small, coarse))

        blocks = spatial(self.fine, hidden).unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
        mixed = _activated(blocks, small[:, :, :, None, :, None]).reshape(hidden.shape)
        outputs = self.out(_added(mixed, hidden)).unflatten(-1, (-1, PATCH))
        return outputs.movedim(4, 0).flatten(4)[..., :frames, :bins].unbind()


def _added(values: Tensor, more: Tensor) -> Tensor:
    """In place, but not under autograd, where changing a view makes the backward pass slow."""
    return values + more if values.requires_grad else values.add_(more)


def _activated(values: Tensor, more: Tensor) -> Tensor:
    return silu(_added(values, more), inplace=not values.requires_grad)


def _patches(features: list[Tensor]) -> Tensor:
    """``[..., frames, patches, features * PATCH]``, with even numbers of frames and patches."""
    frames, bins = features[0].shape[-2:]
    extra = (0, -bins % (2 * PATCH), 0, frames % 2)
    padded = (pad(values, extra) if any(extra) else values for values in features)
    return torch.cat([values.unflatten(-1, (-1, PATCH)) for values in padded], -1)


def _zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
