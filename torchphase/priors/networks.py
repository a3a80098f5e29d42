"""The networks of `LearnedPrior`. Their last layers start at zero."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, silu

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
        """From ``[inputs, slots, partials]`` and ``[slots, inputs]`` to outputs on the last axis.

        ``weight[slots, partials]`` sums to 1 over the partials.
        """
        first = torch.addmm(self.partial.bias, partial.flatten(1).T, self.partial.weight.T)
        hidden = silu(first.unflatten(0, weight.shape) + self.slot(slot)[:, None])
        frame, over_note = (weight[:, None] @ hidden)[:, 0], slots.mean(hidden, slots.inside)
        note = slots.mean(frame, slots.inside)
        sums = pad(note, (0, 1), value=1.0) * slots.count[:, None]
        part = sums.new_zeros(len(slots.notes.parts), sums.shape[1]).index_add(
            0, slots.note_part, sums
        )[slots.note_part]
        whole = slots.expand(torch.cat([note, part[:, :-1] / part[:, -1:]], 1))
        context = self.context(torch.cat([frame, whole], 1))
        mixed = self.own(hidden) + self.near(slots.smooth(hidden, CONTEXT_SECONDS))
        mixed = (
            mixed + slots.expand(self.from_note(over_note)) + self.from_context(context)[:, None]
        )
        return self.of_partial(silu(mixed)), self.of_slot(context)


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
        self, own: list[Tensor], shared: list[Tensor], bin_width: float
    ) -> tuple[Tensor, ...]:
        """From features ``[parts, frames, bins]`` and ``[frames, bins]`` to outputs like the first.

        ``own[0]`` is each part's share of the bin.
        """
        frames, bins = shared[0].shape
        extra = (0, -bins % (2 * PATCH), 0, frames % 2)
        ours, theirs = (
            torch.cat(
                [(pad(f, extra) if any(extra) else f).unflatten(-1, (-1, PATCH)) for f in features],
                -1,
            )
            for features in (own, shared)
        )
        kilohertz = torch.arange(ours.shape[2], device=ours.device).to(ours) * (
            PATCH * bin_width / 1000
        )
        common = self.shared(theirs) + self.frequency(
            (kilohertz.clamp(max=5)[:, None] + 0.05).log()
        )
        hidden = silu(self.own(ours).add_(common)).permute(0, 3, 1, 2)
        share = avg_pool2d(ours[..., :PATCH].flatten(2), (2, 2 * PATCH))[..., None] + 1e-4

        small = silu(self.coarse(avg_pool2d(hidden, 2))).permute(0, 2, 3, 1)
        weighted, shares = small * share, share.sum(2, keepdim=True)
        frame = weighted.sum(2, keepdim=True)
        part = (frame.sum(1, keepdim=True) / shares.sum(1, keepdim=True)).expand_as(frame)
        small = (
            small
            + self.rivals(weighted.sum(0))
            + self.context(torch.cat([frame / shares, part], -1))
        )
        small = self.wide(silu(small).permute(0, 3, 1, 2))

        hidden = silu(self.fine(hidden).add_(interpolate(small, scale_factor=2))).add(hidden)
        outputs = self.out(hidden.permute(0, 2, 3, 1)).unflatten(-1, (-1, PATCH))
        return outputs.movedim(3, 0).flatten(3)[..., :frames, :bins].unbind()


def _zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
