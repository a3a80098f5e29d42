"""What the network sees: the partials of every pitch, placed by their instantaneous frequency."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchphase.dsp.phasors import phasor, power, wrap
from torchphase.dsp.reassignment import instantaneous_frequency
from torchphase.dsp.stft import HANN_ENERGY, Stft
from torchphase.dsp.waveform import downmix, peak_level, resampled
from torchphase.optim.precision import full_precision

RATE = 16000
HOP = 320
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

REGISTER = np.cos(np.outer((1, 2, 3), np.linspace(0, np.pi, PITCHES))).ravel()
"""Three cosines along the pitches, which tell the network how high each is."""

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
        long, pitch = _pitches(LONG, audio, phase)
        middle, other = _pitches(MIDDLE, audio, phase)
        usual = _usual_power(long.sum(-1) * live, live)
        gain = (live / usual)[..., None]
        tuning = _tuning(long, gain, pitch)
        place = _place(pitch, tuning)
        first, *moments = _spread([long, long * place] if phase == "lockstep" else [long], place)
        others = *_spread([middle], _place(other, tuning)), _plain(power(SHORT(audio)), tuning)
        grids = [grid * gain for grid in (first, *others)]
        moment = moments[0] * gain if moments else None
        unit = 10 * (usual / HANN_ENERGY).log10() + 20 * scale.log10()[:, None]
        return cls(grids, moment, tuning, unit, live)

    def __getitem__(self, which: tuple[slice, slice]) -> "Spectra":
        """Some of the recordings and frames."""
        moment = None if self.moment is None else self.moment[which]
        by_frame = (each[which] for each in (self.tuning, self.unit, self.live))
        return Spectra([grid[which] for grid in self.powers], moment, *by_frame)

    @full_precision
    def stacked(self, spans: Sequence[slice], dtype: torch.dtype) -> Iterator[Tensor]:
        """The network's input ``[recordings, frames, PITCHES, FEATURES]``, span by span."""
        like = self.tuning
        shape = self.tuning.shape
        if self.moment is None:
            lockstep = like.new_zeros(*shape, 2 * len(LOCKSTEP_PAIRS) * PITCHES)
        else:
            lockstep = _lockstep(*map(_round_partials, (self.powers[0], self.moment))).flatten(2)
        grids = _compressed(torch.cat(self.powers, 2))
        register = _on(like, REGISTER)
        values = torch.cat([grids, lockstep, register.expand(*shape, -1)], 2).to(dtype)
        columns = _on(like, _columns()).expand(*shape, -1)
        picked = (values[:, span].gather(2, columns[:, span]) for span in spans)
        return (each.unflatten(2, (PITCHES, FEATURES)) for each in picked)

    def levels(self) -> Tensor:
        """``[recordings, frames, PITCHES]``: the dB of each pitch's first partials."""
        return 10 * (_round_partials(self.powers[0]).sum(2) + 1e-12).log10() + self.unit[..., None]

    def pitches_at(self, recording: Tensor, frame: Tensor, pitch: Tensor) -> tuple[Tensor, Tensor]:
        """``[cells, partials]``: what each partial of ``pitch`` says that it is, and its power."""
        number = torch.arange(1, TUNED_PARTIALS + 1, device=pitch.device).to(pitch)
        origin = 12 * number.log2() - self.tuning[recording, frame, None] - GRID_START
        centre = (CELLS * (pitch[:, None] + origin)).round().long().clamp(1, GRID_SIZE - 2)
        steps = torch.arange(-1, 2, device=pitch.device)
        near = self.powers[0][
            recording[:, None, None], frame[:, None, None], centre[..., None] + steps
        ]
        total = near.sum(-1)
        return (centre + (near[..., 2] - near[..., 0]) / (total + 1e-12)) / CELLS - origin, total

    def timbre_at(self, recording: Tensor, frame: Tensor, row: Tensor) -> Tensor:
        """``[cells, TIMBRE_FEATURES]``: the partials' levels by two windows, and their bends."""
        starts = _on(row, _starts(TIMBRE_PARTIALS))
        place = (CELLS * row[:, None] + starts)[..., None] + torch.arange(CELLS, device=row.device)
        index = recording[:, None, None], frame[:, None, None], place.clamp(max=GRID_SIZE - 1)
        long, middle, short = (grid[index] for grid in self.powers)
        near = middle[:, BENT_PARTIALS]
        bend = (near[..., -1] - near[..., 0]) / (near.sum(-1) + 1e-5)
        return torch.cat([_compressed(long.sum(-1)) - 1, _compressed(short[..., 1]) - 1, bend], 1)


def mixed_down(recordings: Sequence[Tensor], sample_rate: int) -> tuple[Tensor, Tensor]:
    """``[recordings, samples]`` at `RATE`, without offset and at a peak of 1; and their peaks.

    Each is padded to whole seconds, whatever its company, since resampling depends on the length.
    """
    lengths = np.array([audio.shape[1] for audio in recordings])
    seconds = -(-lengths // sample_rate)
    like = recordings[0]
    shapes = [
        (len(audio), int(n) * sample_rate) for audio, n in zip(recordings, seconds, strict=True)
    ]
    mono = like.new_zeros(len(lengths), seconds.max() * RATE)
    peaks = like.new_zeros(len(lengths))
    for shape in dict.fromkeys(shapes):
        own = np.flatnonzero([each == shape for each in shapes])
        audio = like.new_zeros(len(own), *shape)
        for row, index in enumerate(own.tolist()):
            audio[row, :, : lengths[index]] = recordings[index]
        peak = peak_level(audio, (1, 2))
        length = _on(like, lengths[own, None, None])
        audio = audio / peak
        audio = (audio - audio.sum(2, keepdim=True) / length).mul_(_before(length, shape[1]))
        some = resampled(downmix(audio), sample_rate, RATE)
        mono[_on(like, own), : some.shape[1]] = some
        peaks[_on(like, own)] = peak.flatten()
    ends = _on(like, -(-lengths[:, None] * RATE // sample_rate))
    return mono * _before(ends, mono.shape[1]), peaks


def _before(end: Tensor, count: int) -> Tensor:
    return torch.arange(count, device=end.device) < end


def _on(like: Tensor, values: np.ndarray) -> Tensor:
    """A table from the host on the device of ``like``, and in its type unless it is whole."""
    table = torch.from_numpy(values)
    return table.to(like if table.is_floating_point() else like.device, non_blocking=True)


def _pitches(stft: Stft, audio: Tensor, phase: str) -> tuple[Tensor, Tensor]:
    """Each bin's power, and its frequency as a MIDI number."""
    strength, bins = instantaneous_frequency(stft, audio)
    if phase == "none":
        bins = torch.arange(stft.bins, device=audio.device).to(bins).expand_as(bins)
    octaves = bins.clamp(min=1 / stft.bin_width).mul_(stft.bin_width / 440).log2_()
    return strength, octaves.mul(12).add_(69)


def _usual_power(frame_power: Tensor, live: Tensor) -> Tensor:
    around = _smoothed(frame_power, LEVEL_SECONDS) / _smoothed(live, LEVEL_SECONDS).clamp(min=1e-6)
    return around + QUIETEST * (around * live).amax(1, keepdim=True) + 1e-20


def _smoothed(values: Tensor, seconds: float) -> Tensor:
    """The mean of ``[recordings, frames]`` under a triangle that reaches so far either way."""
    reach = round(seconds / FRAME_PERIOD / 2)
    box = 2 * reach + 1
    return avg_pool1d(avg_pool1d(pad(values, (2 * reach, 2 * reach)), box, 1), box, 1)


def _tuning(strength: Tensor, gain: Tensor, pitch: Tensor) -> Tensor:
    """A running circular mean of the peaks' distance from whole semitones, unwrapped."""
    band = slice(*(round(hertz / LONG.bin_width) for hertz in TUNING_BAND))
    height = (strength[..., band] * gain + 1e-12).sqrt() * (gain > 0)  # padding has no vote
    votes = (height * phasor(2 * math.pi * pitch[..., band])).sum(-1)
    near = torch.complex(*(_smoothed(part, TUNING_SECONDS) for part in (votes.real, votes.imag)))
    near = near + 1e-9
    steps = wrap(near.angle().diff(dim=1, prepend=near[:, :1].real * 0))
    turns = steps.cumsum(1) / (2 * math.pi)
    weight = power(votes).detach().sqrt() + 1e-12
    return turns - ((turns * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True)).round()


def _place(pitch: Tensor, tuning: Tensor) -> Tensor:
    """On the grid, in cells."""
    return (pitch - (tuning[..., None] + GRID_START)).mul_(CELLS).clamp_(0, GRID_SIZE - 2)


def _spread(spectra: Sequence[Tensor], place: Tensor) -> list[Tensor]:
    """Of each, every bin's value shared between the two cells around its place."""
    cell = place.detach().long()
    fraction = place.frac()
    grids = []
    for values in spectra:
        grid = values.new_zeros(*values.shape[:2], GRID_SIZE)
        upper = values * fraction
        grid[..., 1:].scatter_add_(2, cell, upper)
        grids.append(grid.scatter_add_(2, cell, values - upper))
    return grids


def _plain(strength: Tensor, tuning: Tensor) -> Tensor:
    """The short window's power at each cell."""
    pitch = GRID_START + torch.arange(GRID_SIZE, device=tuning.device) / CELLS + tuning[..., None]
    place = (440 / SHORT.bin_width * torch.exp2((pitch - 69) / 12)).clamp(max=SHORT.bins)
    cell = place.detach().long()
    strength = pad(strength, (0, 2))
    return strength.gather(2, cell).lerp(strength.gather(2, cell + 1), place - cell)


def _compressed(grid: Tensor) -> Tensor:
    """About 0 for 55 dB under the usual power, and 2 for that power."""
    return (grid + 1e-12).sqrt_().mul(500).add_(1).log_().div_(3)


def _starts(partials: tuple[float, ...]) -> np.ndarray:
    """The first of the cells round each partial of the lowest pitch."""
    return np.round(CELLS * (LOWEST - GRID_START + 12 * np.log2(partials))).astype(np.int64) - 1


@cache
def _columns() -> np.ndarray:
    """Where each pitch finds its features among the three grids, the lockstep and the register."""
    pitch = np.arange(PITCHES)[:, None]
    cells = (
        GRID_SIZE * np.arange(3)[:, None, None] + _starts(PARTIALS)[:, None] + range(CELLS)
    ).ravel()
    others = 3 * GRID_SIZE + PITCHES * np.arange(FEATURES - len(cells))
    return np.c_[cells + CELLS * pitch, others + pitch].ravel()


def _round_partials(grid: Tensor) -> Tensor:
    """The sums round `LOCKSTEP_PARTIALS`, ``[recordings, frames, partials, PITCHES]``."""
    sums = (grid[..., :-2] + grid[..., 1:-1]).add_(grid[..., 2:])
    return torch.stack(
        [sums[..., at::CELLS][..., :PITCHES] for at in _starts(LOCKSTEP_PARTIALS)], 2
    )


def _lockstep(total: Tensor, moment: Tensor) -> Tensor:
    """For pairs of partials: how well they agree on the fundamental, and which way they differ.

    The partials of one note turn at exact multiples of one rate (Kirchhoff, Badeau and Dixon,
    2014, Eq. 8). A second player an octave up pulls the even ones out of step.
    """
    intervals = _on(total, 12 * np.log2(LOCKSTEP_PARTIALS)[:, None])
    pitch = moment / (total + 1e-12) / CELLS - intervals
    present = total / (total + 1e-5)
    lower, upper = _on(total, np.transpose(LOCKSTEP_PAIRS))
    slip = pitch.index_select(2, upper).sub_(pitch.index_select(2, lower)).div_(IN_STEP)
    both = present.index_select(2, upper).mul_(present.index_select(2, lower))
    agreement = both.mul_(2).div_(slip.square().add_(1))
    return torch.cat([agreement, agreement * slip], 2)
