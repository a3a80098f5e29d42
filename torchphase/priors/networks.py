"""The networks of `LearnedPrior`. Their last layers start at zero."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, linear, pad, silu

from torchphase.dsp.masks import masked
from torchphase.priors.layers import CONTEXT_SECONDS, PATCH, over_part, spatial, zeroed
from torchphase.priors.wide_networks import PassageNetwork
from torchphase.score.slots import Slots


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
        self.of_partial = zeroed(nn.Linear(width, outputs[0]))
        self.of_slot = zeroed(nn.Linear(2 * width, outputs[1]))

    def forward(
        self, slots: Slots, partial: Tensor, slot: Tensor, weight: Tensor, advice: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """From ``[inputs, slots, partials]`` and ``[slots, inputs]`` to outputs laid out alike.

        ``weight[slots, partials]`` sums to 1 over the partials. ``advice`` is added to each slot's
        context.
        """
        first = (partial.flatten(1).T @ self.partial.weight.T).unflatten(0, weight.shape)
        hidden = _activated(first, (self.slot(slot) + self.partial.bias)[:, None])
        frame, over_note = (weight[:, None] @ hidden)[:, 0], slots.mean(hidden, slots.inside)
        note = slots.mean(frame, slots.inside)
        whole = slots.expand(torch.cat([note, over_part(slots, note)], 1))
        context = self.context(torch.cat([frame, whole], 1))
        mixed = slots.expand((self.from_note(over_note) + self.own.bias).flatten(1))
        context = context if advice is None else context + advice
        mixed = _multiplied(mixed.view(-1, hidden.shape[2]), hidden, self.own)
        mixed = _multiplied(mixed, slots.smooth(hidden, CONTEXT_SECONDS), self.near)
        mixed = _activated(mixed.view_as(hidden), self.from_context(context)[:, None])
        outputs = (mixed.flatten(0, 1) @ self.of_partial.weight.T).T.contiguous()
        outputs = _added(outputs, self.of_partial.bias[:, None])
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
        self.out = zeroed(nn.Linear(width, PATCH * outputs))

    def forward(
        self,
        own: list[Tensor],
        shared: list[Tensor],
        bin_width: float,
        live: Tensor | None,
        wider: PassageNetwork | None = None,
    ) -> tuple[Tensor, ...]:
        """From features to outputs like the first.

        Args:
            own: ``[parts, recordings, frames, bins]``. The first is each part's share of the bin.
            shared: ``[recordings, frames, bins]``.
            bin_width: In Hz.
            live: ``[parts, recordings, frames]``, 0 for padding, which then changes no output.
            wider: Takes the last features of ``own``, and adds an output.
        """
        parts, _, frames, bins = own[0].shape
        theirs, present, fine, coarse = _patches(shared), None, None, None
        if live is not None:
            present = pad(live, (0, frames % 2))[..., None, None]
            theirs, coarse = theirs * present[0], present[:, :, ::2]
            fine = coarse[:, :, :, None].expand(-1, -1, -1, 2, -1, -1).flatten(2, 3)
        patch = torch.arange(theirs.shape[2], device=theirs.device).to(theirs)
        kilohertz = (patch * (PATCH * bin_width / 1000)).clamp(max=5)
        common = _added(self.shared(theirs), self.frequency((kilohertz[:, None] + 0.05).log()))

        first: Tensor = self.own.weight
        last: Tensor = self.out.weight
        bias: Tensor = self.out.bias
        if wider is not None:
            first = torch.cat([first, wider.cues.weight], 1)
            last, bias = (
                torch.cat([last, wider.attack.weight]),
                torch.cat([bias, wider.attack.bias]),
            )

        def encoded(some: slice) -> tuple[Tensor, Tensor, Tensor]:
            ours = masked(_patches([x[some] for x in own]), _rows(present, some))
            hidden = masked(
                _activated(linear(ours, first, self.own.bias), common), _rows(fine, some)
            )
            share = avg_pool2d(ours[..., :PATCH].flatten(3), (2, 2 * PATCH))[..., None] + 1e-4
            return hidden, spatial(lambda x: silu(self.coarse(avg_pool2d(x, 2))), hidden), share

        def decoded(hidden: Tensor, small: Tensor) -> Tensor:
            blocks = spatial(self.fine, hidden).unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
            mixed = _activated(blocks, small[:, :, :, None, :, None]).reshape(hidden.shape)
            return (
                linear(_added(mixed, hidden), last, bias).unflatten(-1, (-1, PATCH)).movedim(4, 0)
            )

        step = 1 if common.is_cpu else parts  # one part at a time stays in a CPU's cache
        groups = [slice(start, start + step) for start in range(0, parts, step)]
        hidden, small, share = zip(*map(encoded, groups), strict=True)
        met = self._among_parts(torch.cat(small), torch.cat(share), coarse, wider).split(step)
        outputs = torch.cat(list(map(decoded, hidden, met)), 1)
        return outputs.flatten(4)[..., :frames, :bins].unbind()

    def _among_parts(
        self, small: Tensor, share: Tensor, live: Tensor | None, wider: PassageNetwork | None
    ) -> Tensor:
        """The coarse level, at which a part sees the others, its whole frame and its mean."""
        weighted, shares = small * masked(share, live), share.sum(3, keepdim=True)
        frame = weighted.sum(3, keepdim=True)
        part = frame.sum(2, keepdim=True) / (masked(shares, live).sum(2, keepdim=True) + 1e-9)
        context = self.context(torch.cat([frame / shares, part.expand_as(frame)], -1))
        small = _activated(_added(small, self.rivals(weighted.sum(0))), context)
        if wider is not None:
            small = small + wider(small, share, live)
        return spatial(self.wide, masked(small, live))


def _rows(mask: Tensor | None, some: slice) -> Tensor | None:
    return None if mask is None else mask[some]


def _added(values: Tensor, more: Tensor) -> Tensor:
    """In place, but not under autograd, where changing a view makes the backward pass slow."""
    return values + more if values.requires_grad else values.add_(more)


def _multiplied(total: Tensor, values: Tensor, layer: nn.Linear) -> Tensor:
    """``total`` plus the layer's product with the values, likewise."""
    add = total.addmm if total.requires_grad else total.addmm_
    return add(values.flatten(0, 1), layer.weight.T)


def _activated(values: Tensor, more: Tensor) -> Tensor:
    return silu(_added(values, more), inplace=not values.requires_grad)


def _patches(features: list[Tensor]) -> Tensor:
    """``[..., frames, patches, features * PATCH]``, with even numbers of frames and patches."""
    frames, bins = features[0].shape[-2:]
    extra = (0, -bins % (2 * PATCH), 0, frames % 2)
    padded = (pad(values, extra) if any(extra) else values for values in features)
    return torch.cat([values.unflatten(-1, (-1, PATCH)) for values in padded], -1)
