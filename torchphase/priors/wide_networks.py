"""The networks that `WidePrior` adds. All that they hand on starts at zero."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from torchphase.dsp.masks import masked
from torchphase.priors.layers import CONTEXT_SECONDS, Dense, over_part, spatial, zeroed
from torchphase.priors.patches import PATCH
from torchphase.score.slots import Slots

SEEN_PARTIALS = 12
CUES = 2
"""Features of each part in each bin: the claim of its partials, and its attacks."""


class NoteNetwork(nn.Module):
    """Sees a note's first partials side by side, over its whole length, and its player's notes.

    It is recurrent over the solver's iterations.
    """

    def __init__(self, inputs: tuple[int, int], outputs: tuple[int, int], width: int) -> None:
        """The counts are for each partial and for each slot."""
        super().__init__()
        self.spectrum = Dense(SEEN_PARTIALS * inputs[0] + inputs[1] + width, width)
        self.norm = nn.LayerNorm(width)
        self.time = Dense(3 * width, width)
        self.player = nn.Linear(2 * width, width)
        self.mixed = Dense(width, width)
        self.sizes = SEEN_PARTIALS * outputs[0], outputs[1]
        self.out = zeroed(Dense(width, sum(self.sizes)))

    def forward(
        self, slots: Slots, partial: Tensor, slot: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From ``[inputs, slots, partials]`` and ``[slots, inputs]`` to outputs laid out alike.

        The last result is the next call's ``memory``.
        """
        missing = SEEN_PARTIALS - partial.shape[2]
        memory = slot.new_zeros(len(slot), self.mixed.out_features) if memory is None else memory
        frame = self.spectrum(torch.cat([*_widened(partial, missing), slot, memory], 1))
        frame = silu(self.norm(frame))
        rise = (frame - frame.roll(1, 0)) * slots.link[:, None]
        around = self.time(
            torch.cat([rise, rise.roll(-1, 0), slots.smooth(frame, CONTEXT_SECONDS)], 1)
        )
        note = slots.mean(frame, slots.inside)
        player = self.player(torch.cat([note, over_part(slots, note)], 1))
        frame = silu(self.mixed(frame + silu(around + slots.expand(player))))
        of_partials, of_slot = self.out(frame).split(self.sizes, 1)
        of_partials = of_partials.unflatten(1, (-1, SEEN_PARTIALS)).transpose(0, 1)
        return _widened(of_partials, -missing), of_slot, frame


def _widened(values: Tensor, more: int) -> Tensor:
    return pad(values, (0, more)) if more else values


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
        self.down = Dense(4 * channels, width)
        self.norm = nn.LayerNorm(width)
        self.rivals = nn.Linear(width, width, bias=False)
        self.around = nn.Conv2d(width, width, 3, padding=1)
        self.context = nn.Sequential(
            nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, width)
        )
        self.up = zeroed(Dense(width, 4 * channels))

    def forward(self, hidden: Tensor, share: Tensor, live: Tensor | None) -> Tensor:
        """What to add to ``hidden[parts, recordings, frames, patches, channels]``.

        ``share`` is each part's of each position, and ``live`` is 0 in padding.
        """
        frames, patches = hidden.shape[2:4]
        share = _merged(masked(share, live)).mean(-1, keepdim=True)
        coarse = self.norm(self.down(_merged(masked(hidden, live))))
        coarse = silu(coarse + self.rivals((coarse * share).sum(0)))
        frame = (coarse * share).sum(3, keepdim=True)
        weight = share.sum(3, keepdim=True) + 1e-9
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
