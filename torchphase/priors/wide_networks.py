"""The networks that `WidePrior` adds. All that they hand on starts at zero."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from torchphase.dsp.masks import masked
from torchphase.priors.layers import CONTEXT_SECONDS, PATCH, over_part, spatial, zeroed
from torchphase.score.slots import Slots

SEEN_PARTIALS = 12
CUES = 2
"""Features of each part in each bin: the variance of its partials, and its attacks."""


class NoteNetwork(nn.Module):
    """Sees a note's first partials side by side, over its whole length, and its player's notes."""

    def __init__(self, channels: int, width: int) -> None:
        """``channels`` is the width of the `PartialNetwork` that it informs."""
        super().__init__()
        self.spectrum = nn.Linear(SEEN_PARTIALS * channels, width)
        self.norm = nn.LayerNorm(width)
        self.time = nn.Linear(3 * width, width)
        self.player = nn.Linear(2 * width, width)
        self.mixed = nn.Linear(width, width)
        self.to_partials = zeroed(nn.Linear(width, SEEN_PARTIALS * channels))
        self.to_slot = zeroed(nn.Linear(width, 2 * channels))

    def forward(self, slots: Slots, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """From ``[slots, partials, channels]`` to terms for all partials, and for the slot."""
        missing = self.spectrum.in_features - hidden[0].numel()
        spectrum = pad(hidden.flatten(1), (0, missing)) if missing else hidden.flatten(1)
        frame = silu(self.norm(self.spectrum(spectrum)))
        near = slots.smooth(frame, CONTEXT_SECONDS)
        slope = 4 * (near.roll(-1, 0) - near) * slots.link.roll(-1)[:, None]
        note = slots.mean(frame, slots.inside)
        player = self.player(torch.cat([note, over_part(slots, note)], 1))
        frame = frame + silu(self.time(torch.cat([frame, near, slope], 1)) + slots.expand(player))
        frame = silu(self.mixed(frame))
        of_partials = self.to_partials(frame)
        return pad(of_partials, (0, -missing)) if missing else of_partials, self.to_slot(frame)


class PassageNetwork(nn.Module):
    """A third and coarsest level for a `SpectrogramNetwork`, with more inputs and one more output.

    Attributes:
        cues: The weights of `CUES` in that network's first layer.
        attack: Those of the attack's claim in its last.
    """

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.cues = zeroed(nn.Linear(PATCH * CUES, channels, bias=False))
        self.attack = zeroed(nn.Linear(channels, PATCH))
        self.down = nn.Linear(4 * channels, width)
        self.norm = nn.LayerNorm(width)
        self.rivals = nn.Linear(width, width, bias=False)
        self.around = nn.Conv2d(width, width, 3, padding=1)
        self.context = nn.Sequential(
            nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, width)
        )
        self.up = zeroed(nn.Linear(width, 4 * channels))

    def forward(self, hidden: Tensor, share: Tensor, live: Tensor | None) -> Tensor:
        """What to add to ``hidden[parts, recordings, frames, patches, channels]``.

        ``share`` is each part's of each position, and ``live`` is 0 in padding.
        """
        frames, patches = hidden.shape[2:4]
        share = _merged(masked(share, live)).mean(-1, keepdim=True)
        coarse = self.norm(self.down(_merged(masked(hidden, live))))
        coarse = silu(coarse + self.rivals((coarse * share).sum(0)))
        frame, weight = (coarse * share).sum(3, keepdim=True), share.sum(3, keepdim=True) + 1e-9
        player = frame.sum(2, keepdim=True) / weight.sum(2, keepdim=True)
        context = self.context(torch.cat([frame / weight, player.expand_as(frame)], -1))
        around = spatial(self.around, masked(coarse, None if live is None else live[:, :, ::2]))
        return _split(self.up(coarse + silu(around + context)))[:, :, :frames, :patches]


def _merged(values: Tensor) -> Tensor:
    """Each block of 2 frames by 2 patches as one position, with 4 times the channels."""
    even = pad(values, (0, 0, 0, values.shape[3] % 2, 0, values.shape[2] % 2))
    return even.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).transpose(3, 4).flatten(4)


def _split(values: Tensor) -> Tensor:
    """The inverse of that."""
    return values.unflatten(4, (2, 2, -1)).transpose(3, 4).flatten(4, 5).flatten(2, 3)
