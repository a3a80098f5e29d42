"""What a fit says besides its stems: how each note was played, and how far to trust each stem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchphase.dsp import hann_spectrum
from torchphase.dsp.phasors import phasor, power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.models.complex_basis.bands import Bands
from torchphase.models.complex_basis.objective import by_recording, in_a_row
from torchphase.models.complex_basis.partials import State
from torchphase.models.complex_basis.solver import FREQUENCY_SECONDS
from torchphase.models.results import Table
from torchphase.score import Notes
from torchphase.score.intonation import FIGURES, named_pitches
from torchphase.score.slots import Slots

VIBRATO_RATES = 3.0, 9.0, 61
"""The lowest and the highest that are tried, in Hz, and how many."""

SHORTEST_VIBRATO, LEAST_REGULARITY, LEAST_DEPTH = 0.3, 0.4, 2.0
"""A note has vibrato if it lasts these seconds, and one sinusoid of at least these cents explains
this share of its pitch's variance."""

ATOM_OVERLAP = 1.09
"""Sum over bins of the Hann spectrum to the fourth power, on average."""

CALIBRATION = (1.977, -0.625, -0.028, -0.963, 0.514)
"""From 1 and the `cues` to dB. ``python -m scripts.benchmarks.confidence`` fits these."""


@dataclass(frozen=True, eq=False)
class Description:
    """Of the recordings of a batch. All are described at once, when the first is asked for.

    ``written`` are their given notes, and ``frequency`` is each slot's fundamental in Hz.
    """

    bands: Bands
    slots: Slots
    state: State
    frequency: Tensor
    written: Sequence[Notes]

    def tables(self, recording: int) -> dict[str, Table]:
        """``stems``, ``performance`` and ``pitch_tracks`` of one recording, on the CPU."""
        notes = self.written[recording]
        slots = self.slots
        by_part, by_note, by_slot = self._found
        plane = recording * slots.planes
        first = int((slots.notes.part.numpy() < plane).sum())
        named = named_pitches(notes.pitch)
        performance = {"onset": notes.onset, "offset": notes.offset, "pitch": named}
        figures = dict(zip(FIGURES, by_note[:, first : first + len(notes)], strict=True))
        figures["cents"] = figures["cents"] + (100 * (notes.pitch - named)).to(by_note)
        names = [notes.parts[index] for index in notes.part.tolist()]
        note = by_slot[0].long() - first
        rows = (note >= 0) & (note < len(notes)) & (by_slot[1] > 0)
        note = note[rows]
        time, frequency, level = by_slot[2:, rows]
        return {
            "stems": {"part": notes.parts, "expected_si_sdr": by_part[plane:][: len(notes.parts)]},
            "performance": {**performance, "part": names, **figures},
            "pitch_tracks": {
                "time": notes.onset[note] + time,
                "part": [names[index] for index in note.tolist()],
                "pitch": notes.pitch[note],
                "frequency": frequency,
                "level": level,
            },
        }

    @cached_property
    @torch.no_grad()
    def _found(self) -> tuple[Tensor, Tensor, Tensor]:
        slots = self.slots
        gain, _, partials, _ = self.state
        energy = gain.square() * (power(partials).mean(2) * slots.in_band).sum(1) / 2
        unit = 20 * self.bands.level.log10()[slots.recording]
        sounding = slots.live * (slots.since_onset >= 0) * (slots.since_offset <= 0)
        weight = sounding + 1e-6 * slots.inside * slots.live
        cents = 1200 * (self.frequency / (slots.nominal * slots.stft.bin_width)).log2()
        centre = _centre(slots, cents, weight)
        level = 10 * (slots.mean(energy, weight) + 1e-12).log10() + unit[slots.start]
        by_note = torch.stack([centre, level, *_vibrato(slots, cents, weight * energy.sqrt())])
        track = (slots.since_onset, self.frequency, 10 * (energy + 1e-12).log10() + unit)
        by_slot = torch.stack([t.double() for t in (slots.note, sounding, *track)])
        expected = (
            self.cues() @ torch.tensor(CALIBRATION[1:], device="cpu").to(gain) + CALIBRATION[0]
        )
        return expected.cpu(), by_note.cpu(), by_slot.cpu()

    @torch.no_grad()
    def cues(self) -> Tensor:
        """``[parts, 4]``, in dB over each part's energy.

        The cues are the energy that it shares with other parts, the error of the fit at its
        partials, all of the recording's error, and all of the recording.
        """
        slots = self.slots
        values = self.state.amplitudes()
        atoms = Atoms.of_notes(slots, self.frequency / slots.stft.bin_width, values.shape[2])
        observed = in_a_row(self.bands.band)
        error = power(observed - atoms.place(values))
        own = power(values) * slots.in_band[..., None]
        total = atoms.squared.pick(atoms.squared.place(own)) / ATOM_OVERLAP
        share = (own / (total + 1e-9)).clamp(max=1)
        terms = own, own * (1 - share), share.sqrt() * atoms.squared.pick(error) / HANN_ENERGY
        sums = slots.total(torch.stack([term.sum((1, 2)) for term in terms], 1))
        sums = sums.new_zeros(len(slots.notes.parts), 3).index_add_(0, slots.note_part, sums)
        whole = by_recording(torch.stack([error, power(observed)]), slots.recordings)
        whole = whole.sum((2, 3, 4)).T
        whole = whole[:, None].expand(-1, slots.planes, -1).flatten(0, 1) / HANN_ENERGY
        ratios = torch.cat([sums[:, 1:], whole], 1) / (sums[:, :1] + 1e-9)
        return 10 * (ratios + 1e-3).clamp(max=1e4).log10()


def _centre(slots: Slots, values: Tensor, weight: Tensor) -> Tensor:
    """``[notes]``: the mean of the middle half of each note's ``values``, which lie within ±1000.

    It is as robust as the median, and steadier on a few frames of vibrato.
    """
    order = (slots.note * 2000 + values.double()).argsort()
    share = (weight / slots.expand(slots.total(weight)))[order]
    passed = share.double().cumsum(0) - slots.note
    inside = passed.clamp(0.25, 0.75) - (passed - share).clamp(0.25, 0.75)
    return slots.total(2 * inside.to(values) * values[order])


def _vibrato(slots: Slots, cents: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Each note's rate in Hz and depth in cents, from the sinusoid that fits its pitch best."""
    time = slots.since_onset - slots.expand(slots.mean(slots.since_onset, weight))
    wobble = cents - slots.expand(slots.mean(cents, weight))
    spread = slots.mean(time.square(), weight)
    wobble = wobble - time * slots.expand(slots.mean(wobble * time, weight) / (spread + 1e-9))
    rates = torch.linspace(*VIBRATO_RATES, dtype=cents.dtype, device=cents.device)
    spectrum = slots.mean(wobble[:, None] * phasor(2 * torch.pi * time[:, None] * rates), weight)
    depth, best = (2 * spectrum.abs()).max(1)
    regular = depth.square() / 2 > LEAST_REGULARITY * slots.mean(wobble.square(), weight)
    found = regular & (depth > LEAST_DEPTH) & (12 * spread > SHORTEST_VIBRATO**2)
    found &= (best > 0) & (best < len(rates) - 1)
    rate = rates[best]
    # The difference of Θ and its smoothing flatten the track. So does the window, by about half
    # as many dB as it would a level.
    window = rate / slots.stft.bin_width
    step = rate * slots.stft.frame_period
    response = hann_spectrum(window).clamp(min=0).sqrt() * torch.sinc(2 * step)
    if reach := round(FREQUENCY_SECONDS / slots.stft.frame_period / 2):
        response = response * (1 + hann_spectrum(2 * (reach + 1) * step)) / 2
    return rate * found, depth / response.clamp(min=0.3) * found
