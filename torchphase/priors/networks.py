"""The networks of `LearnedPrior`. Their last layers start at zero."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad, silu

from torchphase.dsp.masks import masked
from torchphase.optim.precision import networks
from torchphase.priors.features import BinFeatures, PartialFeatures
from torchphase.priors.layers import CONTEXT_SECONDS, Dense, dense, over_part, spatial, zeroed
from torchphase.priors.patches import PATCH, from_patches, halved, plus_doubled, to_patches
from torchphase.priors.wide_networks import PassageNetwork
from torchphase.score.slots import Slots

CACHED_BINS = 400_000
"""The fine level of more bins than these, over all parts, would not stay in a CPU's cache."""


class PartialNetwork(nn.Module):
    """Sees each partial beside its neighbours in time, the rest of its note, and its part."""

    def __init__(self, inputs: tuple[int, int], outputs: tuple[int, int], width: int) -> None:
        """The counts are for each partial and for each slot."""
        super().__init__()
        self.partial = Dense(inputs[0], width)
        self.slot = nn.Linear(inputs[1], width)
        self.own = Dense(width, width)
        self.near = Dense(width, width, bias=False)
        self.context = nn.Sequential(nn.Linear(3 * width, 2 * width), nn.SiLU())
        self.from_context = nn.Linear(2 * width, width, bias=False)
        self.from_note = nn.Linear(width, width, bias=False)
        self.of_partial = zeroed(Dense(width, outputs[0]))
        self.of_slot = zeroed(nn.Linear(2 * width, outputs[1]))

    def forward(
        self, slots: Slots, features: PartialFeatures, advice: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """``[outputs, slots, partials]`` and ``[slots, outputs]``.

        ``advice`` is added to each slot's context.
        """
        partial, slot, weight = features
        hidden = silu(self.partial(partial.movedim(0, 2)) + self.slot(slot)[:, None])
        frame = (weight[..., None] * hidden).sum(1)
        note = slots.mean(frame, slots.inside)
        whole = slots.expand(torch.cat([note, over_part(slots, note)], 1))
        context = self.context(torch.cat([frame, whole], 1))
        context = context if advice is None else context + advice
        mixed = slots.expand(self.from_note(slots.mean(hidden, slots.inside)))
        mixed += self.own(hidden)
        mixed += self.near(slots.smooth(hidden, CONTEXT_SECONDS))
        mixed += self.from_context(context)[:, None]
        return self.of_partial(silu(mixed)).movedim(2, 0).contiguous(), self.of_slot(context)


class SpectrogramNetwork(nn.Module):
    """A small U-net that treats all parts alike, and shows each the parts that it meets."""

    def __init__(self, inputs: tuple[int, int], outputs: int, width: int) -> None:
        """The inputs are counted for each part, and for all parts together."""
        super().__init__()
        self.own, self.shared = (Dense(PATCH * count, width) for count in inputs)
        self.frequency = nn.Linear(1, width, bias=False)
        self.fine, self.coarse, self.wide = (
            nn.Conv2d(width, width, 3, padding=reach, dilation=reach) for reach in (1, 1, 2)
        )
        self.rivals = Dense(width, width, bias=False)
        self.context = nn.Sequential(
            nn.Linear(2 * width, 2 * width), nn.SiLU(), nn.Linear(2 * width, width)
        )
        self.out = zeroed(nn.Linear(width, PATCH * outputs))

    def forward(
        self,
        features: BinFeatures,
        bin_width: float,
        live: Tensor | None,
        wider: PassageNetwork | None = None,
    ) -> Tensor:
        """``[outputs, parts, recordings, frames, bins]``.

        Args:
            features: Of each bin.
            bin_width: In Hz.
            live: ``[parts, recordings, frames]``, 0 for padding, which then changes no output.
            wider: Takes the last of the parts' own features, and adds an output.
        """
        like = features.own[0]
        frames, bins = like.shape[-2:]
        if live is not None:
            live = pad(live, (0, frames % 2))[..., None, None]
        with networks(like):
            common = self._common(features.shared, bin_width, live)
            groups = _groups_of_parts(like)
            encoded = [self._encoded(features.own, some, common, live, wider) for some in groups]
            hidden, coarse, share = zip(*encoded, strict=True)
            coarse_live = None if live is None else live[:, :, ::2]
            met = self._among_parts(torch.cat(coarse), torch.cat(share), coarse_live, wider)
            outputs = [
                self._decoded(fine, met[some], wider)
                for fine, some in zip(hidden, groups, strict=True)
            ]
        return torch.cat(outputs, 1)[..., :frames, :bins].to(like)

    def _common(self, shared: list[Tensor], bin_width: float, live: Tensor | None) -> Tensor:
        """What all parts are told of each patch."""
        patches = masked(to_patches(shared), None if live is None else live[0])
        patch = torch.arange(patches.shape[2], device=patches.device).to(shared[0])
        kilohertz = (patch * (PATCH * bin_width / 1000)).clamp(max=5)
        return self.shared(patches) + self.frequency((kilohertz[:, None] + 0.05).log())

    def _encoded(
        self,
        own: list[Tensor],
        some: slice,
        common: Tensor,
        live: Tensor | None,
        wider: PassageNetwork | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Of some parts: the fine level, the coarse level, and their share of each place there."""
        live = None if live is None else live[some]
        patches = masked(to_patches([feature[some] for feature in own]), live)
        weight = self.own.weight
        if wider is not None:
            weight = torch.cat([weight, wider.cues.weight], 1)
        hidden = silu(dense(patches, weight, self.own.bias) + common)
        if live is not None:
            hidden = hidden * live[:, :, ::2].repeat_interleave(2, 2)
        coarse = silu(spatial(self.coarse, halved(hidden)))
        share = avg_pool2d(patches[..., :PATCH].flatten(3), (2, 2 * PATCH))[..., None] + 1e-4
        return hidden, coarse, share

    def _among_parts(
        self, coarse: Tensor, share: Tensor, live: Tensor | None, wider: PassageNetwork | None
    ) -> Tensor:
        """The coarse level, at which a part sees the others, its whole frame and its mean."""
        weighted = coarse * masked(share, live)
        frame = weighted.sum(3, keepdim=True)
        frame_share = share.sum(3, keepdim=True)
        part_share = masked(frame_share, live).sum(2, keepdim=True) + 1e-9
        part = frame.sum(2, keepdim=True) / part_share
        context = self.context(torch.cat([frame / frame_share, part.expand_as(frame)], -1))
        coarse = silu(coarse + self.rivals(weighted.sum(0)) + context)
        if wider is not None:
            coarse = coarse + wider(coarse, share, live)
        return spatial(self.wide, masked(coarse, live))

    def _decoded(self, hidden: Tensor, coarse: Tensor, wider: PassageNetwork | None) -> Tensor:
        mixed = silu(plus_doubled(spatial(self.fine, hidden), coarse))
        weight: Tensor = self.out.weight
        bias: Tensor = self.out.bias
        if wider is not None:
            weight = torch.cat([weight, wider.attack.weight])
            bias = torch.cat([bias, wider.attack.bias])
        return from_patches(dense(mixed + hidden, weight, bias))


def _groups_of_parts(like: Tensor) -> list[slice]:
    """For speed a CPU takes the fine level of long recordings one part at a time."""
    alone = like.is_cpu and like.numel() > CACHED_BINS
    return [slice(part, part + 1) for part in range(len(like))] if alone else [slice(None)]
