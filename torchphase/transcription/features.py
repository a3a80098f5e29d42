"""What the network sees: the partials of every pitch, placed by their instantaneous frequency."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchphase.dsp.phasors import phasor, power, wrap
from torchphase.dsp.reassignment import instantaneous_frequency
from torchphase.dsp.stft import HANN_ENERGY, Stft
from torchphase.dsp.tuning import hz_to_midi
from torchphase.optim.parameters import full_precision

RATE, HOP = 16000, 320
FRAME_PERIOD = HOP / RATE
LONG, MIDDLE, SHORT = (Stft(RATE, size, HOP) for size in (2048, 960, 640))
"""The long window resolves the partials of the lowest notes, and the short one their onsets."""

PHASES = ("lockstep", "frequency", "none")

LOWEST, PITCHES = 21, 88
"""From A0 to C8."""

CELLS = 3
"""Per semitone."""

PARTIALS = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14)
"""Those between the whole numbers show a note an octave below."""

LOCKSTEP_PARTIALS = (1, 2, 3, 4, 5, 6, 8)
LOCKSTEP_PAIRS = (
    (0, 1),
    (1, 2),
    (2, 3),
    (3, 4),
    (4, 5),
    (0, 2),
    (1, 3),
    (2, 4),
    (3, 5),
    (2, 5),
    (3, 6),
)
"""Which of those are compared."""

IN_STEP = 0.05
"""Semitones by which two partials may disagree on their fundamental and be half in step."""

FEATURES = 3 * CELLS * len(PARTIALS) + 2 * len(LOCKSTEP_PAIRS) + 3
TIMBRE_PARTIALS, BENT_PARTIALS = (0.5, 1.5, 2.5, *range(1, 17), 18, 20), slice(3, 9)
"""Those whose levels tell a timbre, and those of them whose frequencies show its vibrato."""

TUNED_PARTIALS = 6
"""Those whose frequencies refine the network's pitch."""

TIMBRE_FEATURES = 2 * len(TIMBRE_PARTIALS) + 6
GRID_START = LOWEST - 13
GRID_SIZE = CELLS * (PITCHES + 13 + 48)

LEVEL_SECONDS, QUIETEST = 2.0, 1e-3
"""Power is taken against its mean over so long either way, or against this share of the highest."""

TUNING_SECONDS, TUNING_BAND = 5.0, (150.0, 1500.0)
"""The tuning follows the peaks within this band in Hz, over so long either way."""


@dataclass(frozen=True)
class Spectra:
    """A batch of recordings on a grid of `CELLS` to the semitone, which follows their tuning.

    Attributes:
        powers: By each window, ``[recordings, frames, GRID_SIZE]``, over the usual power.
        moment: The first of those, with each bin weighted by its exact place on the grid.
        tuning: ``[recordings, frames]``: semitones by which the grid lies above A = 440 Hz.
        unit: ``[recordings, frames]``: the usual power, in dB from a full-scale sinusoid.
        live: ``[recordings, frames]``: 0 in padding.
    """

    powers: list[Tensor]
    moment: Tensor | None
    tuning: Tensor
    unit: Tensor
    live: Tensor

    @classmethod
    def of(cls, audio: Tensor, scale: Tensor, live: Tensor, phase: str) -> "Spectra":
        """From ``[recordings, samples]`` at `RATE`, which have been divided by ``scale``."""
        powers, pitches = [], []
        for stft in (LONG, MIDDLE):
            strength, bins = instantaneous_frequency(stft, audio)
            if phase == "none":
                bins = torch.arange(stft.bins, device=audio.device).to(bins).expand_as(bins)
            powers.append(strength)
            pitches.append(hz_to_midi((bins * stft.bin_width).clamp(min=1)))
        usual = _usual_power(powers[0].sum(-1) * live, live)
        long, middle, short = (
            strength * (live / usual)[..., None] for strength in (*powers, power(SHORT(audio)))
        )
        tuning = _tuning(long, pitches[0])
        place, other = (_place(pitch, tuning) for pitch in pitches)
        grids = [_spread(long, place), _spread(middle, other), _plain(short, tuning)]
        moment = _spread(long * place, place) if phase == "lockstep" else None
        unit = 10 * (usual / HANN_ENERGY).log10() + 20 * scale.log10()[:, None]
        return cls(grids, moment, tuning, unit, live)

    @full_precision
    def stacked(self, frames: slice, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The network's input ``[recordings, frames, PITCHES, FEATURES]``, and each pitch's dB."""
        grids = [grid[:, frames] for grid in self.powers]
        columns = [_at_partials(_compressed(grid).to(dtype), PARTIALS) for grid in grids]
        total = _round_partials(grids[0])
        if self.moment is None:
            lockstep = total.new_zeros(*total.shape[1:], 2 * len(LOCKSTEP_PAIRS))
        else:
            lockstep = _lockstep(total, _round_partials(self.moment[:, frames]))
        register = torch.linspace(0, math.pi, PITCHES, device=total.device)[:, None]
        register = (register * torch.arange(1, 4, device=total.device)).cos()
        columns += [lockstep.to(dtype), register.to(dtype).expand(*total.shape[1:], -1)]
        level = 10 * (total.sum(0) + 1e-12).log10() + self.unit[:, frames, None]
        return torch.cat(columns, -1), level

    def pitches_at(self, recording: int, frame: Tensor, pitch: Tensor) -> tuple[Tensor, Tensor]:
        """``[cells, partials]``: what each partial of ``pitch`` says that it is, and its power."""
        number = torch.arange(1, TUNED_PARTIALS + 1, device=pitch.device).to(pitch)
        origin = 12 * number.log2() - self.tuning[recording][frame, None] - GRID_START
        centre = (CELLS * (pitch[:, None] + origin)).round().long().clamp(1, GRID_SIZE - 2)
        steps = torch.arange(-1, 2, device=pitch.device)
        near = self.powers[0][recording][frame[:, None, None], centre[..., None] + steps]
        total = near.sum(-1)
        return (centre + (near[..., 2] - near[..., 0]) / (total + 1e-12)) / CELLS - origin, total

    def timbre_at(self, recording: int, frame: Tensor, row: Tensor) -> Tensor:
        """``[cells, TIMBRE_FEATURES]``: the partials' levels by two windows, and their bends."""
        starts = torch.tensor(_starts(TIMBRE_PARTIALS), device="cpu").to(row.device)
        place = (CELLS * row[:, None] + starts)[..., None] + torch.arange(CELLS, device=row.device)
        index = frame[:, None, None], place.clamp(max=GRID_SIZE - 1)
        long, middle, short = (grid[recording][index] for grid in self.powers)
        near = middle[:, BENT_PARTIALS]
        bend = (near[..., -1] - near[..., 0]) / (near.sum(-1) + 1e-5)
        return torch.cat([_compressed(long.sum(-1)) - 1, _compressed(short[..., 1]) - 1, bend], 1)


def _usual_power(frame_power: Tensor, live: Tensor) -> Tensor:
    around = _smoothed(frame_power, LEVEL_SECONDS) / _smoothed(live, LEVEL_SECONDS).clamp(min=1e-6)
    return around + QUIETEST * (around * live).amax(1, keepdim=True) + 1e-20


def _smoothed(values: Tensor, seconds: float) -> Tensor:
    """The mean of ``[recordings, frames]`` under a triangle that reaches so far either way."""
    reach = round(seconds / FRAME_PERIOD / 2)
    box = 2 * reach + 1
    return avg_pool1d(avg_pool1d(pad(values, (2 * reach, 2 * reach)), box, 1), box, 1)


def _tuning(strength: Tensor, pitch: Tensor) -> Tensor:
    """A running circular mean of the peaks' distance from whole semitones, unwrapped."""
    band = slice(*(round(hertz / LONG.bin_width) for hertz in TUNING_BAND))
    votes = ((strength[..., band] + 1e-12).sqrt() * phasor(2 * math.pi * pitch[..., band])).sum(-1)
    near = torch.complex(*(_smoothed(part, TUNING_SECONDS) for part in (votes.real, votes.imag)))
    near = near + 1e-9
    steps = wrap(near.angle().diff(dim=1, prepend=near[:, :1].real * 0))
    turns, weight = steps.cumsum(1) / (2 * math.pi), power(votes).detach().sqrt() + 1e-12
    return turns - ((turns * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True)).round()


def _place(pitch: Tensor, tuning: Tensor) -> Tensor:
    """On the grid, in cells."""
    return (CELLS * (pitch - tuning[..., None] - GRID_START)).clamp(0, GRID_SIZE - 2)


def _spread(values: Tensor, place: Tensor) -> Tensor:
    """Each bin's value, shared between the two cells around its place."""
    cell = place.detach().long()
    upper = values * (place - cell)
    grid = values.new_zeros(*values.shape[:2], GRID_SIZE)
    return grid.scatter_add(2, cell, values - upper).scatter_add(2, cell + 1, upper)


def _plain(strength: Tensor, tuning: Tensor) -> Tensor:
    """The short window's power at each cell."""
    pitch = GRID_START + torch.arange(GRID_SIZE, device=tuning.device) / CELLS + tuning[..., None]
    place = (440 / SHORT.bin_width * torch.exp2((pitch - 69) / 12)).clamp(max=SHORT.bins)
    cell, strength = place.detach().long(), pad(strength, (0, 2))
    return strength.gather(2, cell).lerp(strength.gather(2, cell + 1), place - cell)


def _compressed(grid: Tensor) -> Tensor:
    """About 0 for 55 dB under the usual power, and 2 for that power."""
    return (1 + 500 * (grid + 1e-12).sqrt()).log() / 3


def _starts(partials: tuple[float, ...]) -> list[int]:
    """The first of the cells round each partial of the lowest pitch."""
    return [round(CELLS * (LOWEST - GRID_START + 12 * math.log2(p))) - 1 for p in partials]


def _at_partials(grid: Tensor, partials: tuple[float, ...]) -> Tensor:
    """The cells round the partials, ``[recordings, frames, PITCHES, partials * CELLS]``."""
    starts = torch.tensor(_starts(partials), device="cpu").to(grid.device, non_blocking=True)
    cells = (
        torch.arange(CELLS * PITCHES, device=grid.device).view(PITCHES, 1, CELLS) + starts[:, None]
    )
    return grid.gather(2, cells.flatten().expand(*grid.shape[:2], -1)).unflatten(2, (PITCHES, -1))


def _round_partials(grid: Tensor) -> Tensor:
    """Their sums for `LOCKSTEP_PARTIALS`, ``[partials, recordings, frames, PITCHES]``."""
    sums = grid[..., :-2] + grid[..., 1:-1] + grid[..., 2:]
    return torch.stack([sums[..., at::CELLS][..., :PITCHES] for at in _starts(LOCKSTEP_PARTIALS)])


def _lockstep(total: Tensor, moment: Tensor) -> Tensor:
    """For pairs of partials: how well they agree on the fundamental, and which way they differ.

    The partials of one note turn at exact multiples of one rate (Kirchhoff, Badeau and Dixon,
    2014, Eq. 8). A second player an octave up pulls the even ones out of step.
    """
    pitch, present = moment / (total + 1e-12) / CELLS, total / (total + 1e-5)
    intervals = [12 * math.log2(partial) for partial in LOCKSTEP_PARTIALS]
    slips = [pitch[b] - pitch[a] - (intervals[b] - intervals[a]) for a, b in LOCKSTEP_PAIRS]
    slip = torch.stack(slips) / IN_STEP
    both = torch.stack([present[a] * present[b] for a, b in LOCKSTEP_PAIRS])
    agreement = 2 * both / (1 + slip.square())
    return torch.cat([agreement, agreement * slip]).movedim(0, -1)
