"""A U-net along time, whose weights all pitches share."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm

from torchphase.priors.layers import Dense
from torchphase.transcription.features import FEATURES, PITCHES

INTERVALS = (12, -12, 19, -19, 24, -24, 1, -1, 2, -2, 7, -7, 5, -5, -28, -31)
"""The semitones at which each channel across pitches looks at first."""

STRIDE = 4
"""Frames in one step of the coarsest level."""

REACH = 40
"""No output depends on a frame that is further away. It is a multiple of `STRIDE`."""


class Block(nn.Module):
    """Each pitch looks along time, and through a few channels at every other pitch."""

    def __init__(self, width: int, reach: int) -> None:
        super().__init__()
        channels = len(INTERVALS)
        self.time = nn.Conv2d(width, width, (3, 1), dilation=(reach, 1), padding=(reach, 0))
        self.narrow = nn.Linear(width, channels, bias=False)
        self.wide = nn.Linear(channels, width, bias=False)
        self.out = nn.Linear(width, width)
        self.intervals = nn.Parameter(0.02 * torch.randn(channels, 2 * PITCHES - 1))
        with torch.no_grad():
            self.intervals[range(channels), [PITCHES - 1 + step for step in INTERVALS]] = 1

    def forward(self, hidden: Tensor, live: Tensor | None) -> Tensor:
        """``hidden`` is ``[recordings, frames, pitches, width]``."""
        seen = _normalised(hidden)
        if live is not None:
            seen = seen.mul_(live)
        along = self.time(seen.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        narrow = (self.narrow.weight @ seen.flatten(0, 2).T).unflatten(1, (-1, PITCHES))
        toeplitz = self.intervals.unfold(1, PITCHES, 1).flip(1)
        across = (narrow @ toeplitz.mT).flatten(1).T
        tracked = torch.is_grad_enabled() and any(
            t.requires_grad for t in (hidden, *self.parameters())
        )
        # For speed, sums overwrite their operands, and the input too, where no gradient needs them.
        add, addmm = (Tensor.add, Tensor.addmm) if tracked else (Tensor.add_, Tensor.addmm_)
        mixed = addmm(along.flatten(0, 2), across, self.wide.weight.T.to(along)).relu_()
        total = add(hidden.flatten(0, 2), self.out.bias.to(hidden))
        return total.addmm_(mixed, self.out.weight.T.to(hidden)).view_as(hidden)


class Network(nn.Module):
    """From `Spectra.stacked` to a normalised state of ``width`` for each frame and pitch."""

    def __init__(self, width: int) -> None:
        super().__init__()
        widths = width, width, 2 * width
        self.stem = nn.Sequential(
            Dense(FEATURES, 2 * width), nn.ReLU(inplace=True), Dense(2 * width, width)
        )
        reaches = (1,), (1,), (1, 2, 4), (1,), (1,)
        levels = (*widths, *widths[1::-1])
        self.levels = nn.ModuleList(
            nn.ModuleList(Block(size, reach) for reach in some)
            for size, some in zip(levels, reaches, strict=True)
        )
        self.down = nn.ModuleList(nn.Linear(widths[i], widths[i + 1]) for i in (0, 1))
        self.up = nn.ModuleList(nn.Linear(widths[i + 1], widths[i]) for i in (1, 0))

    def forward(self, values: Iterable[Tensor], live: Tensor | None) -> Tensor:
        """``live[recordings, frames]`` is 0 in padding. The frames are a multiple of `STRIDE`.

        The input is far wider than the state, so for speed it comes in consecutive spans of frames.
        """
        hidden = torch.cat([self.stem(span) for span in values], 1)
        frames = hidden.shape[1]
        skips = []

        def through(level: int, hidden: Tensor) -> Tensor:
            step = frames // hidden.shape[1]
            mask = None if live is None else live[:, ::step, None, None].to(hidden)
            for block in self.levels[level].children():
                hidden = block(hidden, mask)
            return hidden

        for level, down in enumerate(self.down):
            skips.append(hidden := through(level, hidden))
            first, second = hidden.unflatten(1, (-1, 2)).unbind(2)
            hidden = down(first + second)
        hidden = through(2, hidden)
        for level, up in enumerate(self.up, 3):
            pairs = skips.pop().unflatten(1, (-1, 2))
            hidden = through(level, (pairs + up(hidden)[:, :, None]).flatten(1, 2))
        return _normalised(hidden)


def _normalised(hidden: Tensor) -> Tensor:
    """Layer normalisation. The gain changes nothing, but chooses a CPU's quicker kernel."""
    width = hidden.shape[-1:]
    return layer_norm(hidden, width, hidden.new_ones(width))
