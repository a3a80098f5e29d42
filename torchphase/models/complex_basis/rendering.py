"""The sound of single notes over the whole band, and of the parts after edits to them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp import Stft
from torchphase.dsp.harmonic_bands import HarmonicBands, interpolated
from torchphase.dsp.phasors import power
from torchphase.models.complex_basis.edits import Edit
from torchphase.models.complex_basis.fit import ComplexBasisFit
from torchphase.models.complex_basis.mixture import Mixture
from torchphase.models.complex_basis.partials import Partials
from torchphase.score import Notes

WINDOW, HOP = 0.07, 0.0175
"""Seconds of the transform in which a part's notes divide its stem."""

LEAD, TAIL, DECAY = 0.1, 0.6, 0.08
"""A note claims sound so many seconds before and after it, and past its fit with this decay."""

BETWEEN, LOBE_BINS, LOBE_SHARE = 2e-3, 1.5, 0.01
"""Its claim between partials, and the width of each: in bins, and as a share of its frequency."""

LARGEST_BOOST = 16.0
"""Of a partial that takes another timbre. Any more would bring up the noise around it."""


def rendered(fit: ComplexBasisFit, stems: Tensor, edits: Mapping[int, Edit]) -> Tensor:
    """The ``stems[parts, channels, samples]`` of an unedited fit, with those edits."""
    result = stems.clone()
    rate = fit.bands.full.sample_rate
    for part in sorted({int(fit.notes.part[index]) for index in edits}):
        division = Division(fit, part, stems[part])
        for index in (index for index in edits if fit.notes.part[index] == part):
            start, audio = division.note(index)
            _add(result[part], start, -audio)
            _add(result[part], *changed(fit, index, edits[index], start, audio, rate))
    return result


def _add(total: Tensor, start: int, audio: Tensor) -> None:
    first, end = max(start, 0), min(start + audio.shape[-1], total.shape[-1])
    if first < end:
        total[:, first:end] += audio[:, first - start : end - start]


def placed_in(length: int, start: int, audio: Tensor) -> Tensor:
    """Within silence of so many samples."""
    _add(total := audio.new_zeros(len(audio), length), start, audio)
    return total


class Division:
    """One part's stem among its notes: each has its own synthesis, and a mask's share of the rest.

    Notes that never sound together lie in one lane, and are synthesised at once.
    """

    def __init__(self, fit: ComplexBasisFit, part: int, stem: Tensor) -> None:
        self.fit = fit
        self.part = part
        self.stft = Stft.from_seconds(fit.bands.full.sample_rate, window=WINDOW, hop=HOP)
        self.lanes = _lanes(fit.notes, part)
        count = max(self.lanes.values()) + 1
        self.means = list(map(self._synthesis, range(count)))
        self.leftover = self.stft(stem - sum(self.means))

    def note(self, index: int) -> tuple[int, Tensor]:
        """Its first sample, and its audio from there."""
        frames, claim = self._claim(index)
        share = self.leftover[:, frames] * (claim / self._total[frames])
        margin = self.stft.size // self.stft.hop + 1
        start = (frames.start - margin) * self.stft.hop
        length = (share.shape[1] + 2 * margin - 1) * self.stft.hop
        audio = self.stft.inverse(pad(share, (0, 0, margin, margin)), length)
        _add(audio, -start, self.means[self.lanes[index]])
        return start, audio

    def _synthesis(self, lane: int) -> Tensor:
        """Eq. 8 for the notes of one lane, ``[channels, samples]`` at the recording's rate."""
        fit = self.fit
        bands = self.fit.bands
        chosen = torch.zeros(len(fit.slots.notes)).to(fit.gain)
        chosen[[index for index, own in self.lanes.items() if own == lane]] = 1
        unknowns = replace(fit, gain=fit.gain * fit.slots.expand(chosen)).partials()
        mean = (
            fit.level
            * Mixture({"partials": Partials()}).sound(fit.scene(), {"partials": unknowns})[
                self.part
            ]
        )
        low = bands.long(bands.short.inverse(mean, bands.audio.shape[-1]))
        return bands.full.inverse(pad(low, (0, bands.full.bins - low.shape[-1])), bands.lengths[0])

    @cached_property
    def _total(self) -> Tensor:
        total = torch.zeros_like(self.leftover[0].real)
        for frames, claim in self._claims():
            total[frames] += claim
        return total.clamp(min=torch.finfo(total.dtype).tiny)

    def _claims(self) -> Iterator[tuple[slice, Tensor]]:
        return map(self._claim, (self.fit.notes.part == self.part).nonzero()[:, 0].tolist())

    def _claim(self, index: int) -> tuple[slice, Tensor]:
        """The power ``[frames, bins]`` that the fit expects of a note, and those frames."""
        fit = self.fit
        period = self.stft.frame_period
        count = self.leftover.shape[1]
        first = min(max(int((fit.notes.onset[index] - LEAD) / period), 0), count - 1)
        end = min(max(int((fit.notes.offset[index] + TAIL) / period), first) + 1, count)
        rows = fit.rows(index)
        time = torch.arange(first, end, device=rows.device) * period
        place = (time - fit.time[rows[0]]) / fit.stft.frame_period
        outside = (place - place.clamp(0, len(rows) - 1)).abs() * fit.stft.frame_period
        energy = (fit.gain[rows] / fit.level).square()
        level = interpolated(energy, place) + 1e-3 * energy.mean() + 1e-9
        level = level * torch.exp(-outside / DECAY)
        fundamental = interpolated(fit.frequency[rows], place)[:, None] / self.stft.bin_width
        bins = torch.arange(self.stft.bins, device=rows.device)
        number = (bins / fundamental).round().clamp(min=1)
        distance = (bins - number * fundamental) / (LOBE_BINS + LOBE_SHARE * bins)
        strength = strengths(fit, index, int(number.max()))[number.long() - 1]
        comb = strength / (1 + distance.square().square()) + BETWEEN / number.square()
        return slice(first, end), level[:, None].to(comb) * comb


def _lanes(notes: Notes, part: int) -> dict[int, int]:
    """For each note of a part, the lowest lane that is free while it claims sound."""
    lanes = {}
    free_from: list[float] = []
    for index in (index for index in notes.order().tolist() if notes.part[index] == part):
        start = float(notes.onset[index]) - LEAD - 2 * WINDOW
        lane = next((n for n, time in enumerate(free_from) if time <= start), len(free_from))
        free_from[lane : lane + 1] = [float(notes.offset[index]) + TAIL + 2 * WINDOW]
        lanes[index] = lane
    return lanes


def strengths(fit: ComplexBasisFit, index: int | Tensor, count: int) -> Tensor:
    """The power of so many partials of some notes. Past the fitted ones it falls as 1/p²."""
    fitted = fit.slots.in_band[fit.slots.start[index]].reshape(-1, fit.basis.shape[1])
    known = power(fit.basis[index]).sum(-1).reshape(fitted.shape).mean(0)
    known = known[: max(1, int(fitted.amin(0).sum()))] + 1e-7
    number = torch.arange(len(known) + 1, max(count, len(known)) + 1, device=known.device)
    return torch.cat([known, known[-3:].mean() * (len(known) / number).square()])[:count]


def changed(
    fit: ComplexBasisFit, index: int, edit: Edit, start: int, audio: Tensor, rate: float
) -> tuple[int, Tensor]:
    """A note's first sample and its audio, after an edit."""
    onset, offset = float(fit.notes.onset[index]), float(fit.notes.offset[index])
    new_onset, new_offset = edit.span or (onset, offset)
    stretch = (new_offset - new_onset) / (offset - onset)
    new_start = round(new_onset * rate - (onset * rate - start) * stretch)
    length = round(audio.shape[-1] * stretch)
    rows = fit.rows(index)
    if not edit.gain or (not edit.shift and edit.timbre is None and length == audio.shape[-1]):
        return new_start, edit.gain * audio
    samples = torch.linspace(start, start + audio.shape[-1], 4 * len(rows) + 64, device=rows.device)
    time = samples / rate
    energy = fit.gain[rows].square() + 1e-30
    track = interpolated(fit.frequency[rows], (time - fit.time[rows[0]]) / fit.stft.frame_period)
    usual = (fit.frequency[rows] * (energy / energy.sum())).sum()
    track = track.where((time > onset) & (time < offset), usual)
    bands = HarmonicBands.of(audio, track / rate)
    if edit.timbre is not None:
        bands = bands.filtered(_timbre_gains(fit, index, edit, bands.amplitudes()))
    return new_start, edit.gain * bands.transposed(edit.shift).stretched(length).audio()


def _timbre_gains(fit: ComplexBasisFit, index: int, edit: Edit, own: Tensor) -> Tensor:
    """From a note's amplitudes to those of the other part's nearest notes, at the same energy."""
    distance = (fit.notes.pitch - fit.notes.pitch[index] - edit.shift).abs()
    distance = distance.where(fit.notes.part == (edit.timbre or 0), torch.inf)
    nearest = (distance <= distance.min() + 2).nonzero()[:, 0].to(own.device)
    wanted = strengths(fit, nearest, len(own)).sqrt()
    gains = (wanted / wanted.norm() * own.norm() / own.clamp(min=1e-20)).clamp(max=LARGEST_BOOST)
    return gains * own.norm() / (gains * own).norm().clamp(min=1e-20)


def unedited(fit: ComplexBasisFit) -> tuple[ComplexBasisFit, dict[int, Edit]]:
    """The fit as it was solved, and its edits, with those made to ``gain`` or ``frequency``."""
    edits = dict(fit.edits)
    if fit.solved is None:
        return fit, edits
    gain, phase, frequency = fit.solved
    energy = gain.square()
    slots = fit.slots
    louder = (slots.mean(fit.gain.square()) / slots.mean(energy).clamp(min=1e-30)).sqrt()
    higher = 12 * slots.mean((fit.frequency / frequency).log2(), energy)
    touched = slots.total(((fit.gain != gain) | (fit.frequency != frequency)) * slots.live)
    for index in touched[: len(fit.notes)].nonzero()[:, 0].tolist():
        edit = edits.get(index, Edit())
        by_hand = {
            "gain": edit.gain * float(louder[index].detach()),
            "shift": edit.shift + float(higher[index].detach()),
        }
        edits[index] = replace(edit, **by_hand)  # type: ignore[arg-type]
    return replace(fit, gain=gain, phase=phase, frequency=frequency), edits
