"""A fit as tables and figures."""

import torch
from torch import Tensor

from torchphase.dsp.autoregression import whitening_gain
from torchphase.dsp.peaks import nearest
from torchphase.dsp.phasors import power
from torchphase.dsp.tuning import midi_to_hz
from torchphase.models.harmonic_ar.fit import HarmonicFit
from torchphase.models.harmonic_ar.melody import Melody
from torchphase.models.results import Curves, Heatmap, Panel, Series, Table

CLOSE_UP = 0.075
"""Seconds of the waveform and the spectrum that are drawn, around the loudest basis."""

RANGE = 60.0
"""Decibels that the density map spans."""

MOST_MAPS = 6


def pitch_table(fit: HarmonicFit, melody: Melody | None) -> Table:
    """The pitch at each knot: that of the loudest note, where several sound."""
    grid = fit.grid
    knots = torch.arange((grid.length - 1) // grid.hop + 1, device=fit.f0.device)
    time = knots.double() * (grid.hop / grid.sample_rate)
    voiced = torch.isin(knots, grid.knot)
    frequency = midi_to_hz(torch.full_like(time, 69)) if melody is None else melody.at(time)
    if len(grid.knot):
        loudest = fit.intensity.sum(1).argsort(descending=True)
        order = loudest[grid.knot[loudest].argsort(stable=True)]
        sounding = grid.knot[order]
        closest = sounding[nearest(sounding.double(), knots.double())]
        slot = order[torch.searchsorted(sounding, closest)]
        frequency = torch.where(voiced | (melody is None), fit.f0[slot], frequency)
    return {"time": time, "frequency": frequency, "voiced": voiced}


def intensity_table(fit: HarmonicFit) -> Table:
    """Eq. 4.19 for every slot within the recording, in order of time."""
    grid = fit.grid
    order = grid.knot.argsort(stable=True)
    order = order[grid.knot[order] * grid.hop < grid.length]
    parts = grid.notes.part[grid.note[order].cpu()].tolist()
    return {
        "time": grid.time[order],
        "part": [grid.notes.parts[part] for part in parts],
        "f0": fit.f0[order],
        **{f"partial_{n}": column for n, column in enumerate(fit.intensity[order].T, 1)},
    }


def tuning_table(fit: HarmonicFit) -> Table:
    """The pitch and the inharmonicity of each note that was fitted."""
    heard = fit.grid.note.unique()
    notes = fit.grid.notes[heard.cpu()]
    return {
        "onset": notes.onset,
        "offset": notes.offset,
        "part": [notes.parts[part] for part in notes.part.tolist()],
        "f0": fit.note_f0[heard],
        "inharmonicity": fit.inharmonicity[heard],
    }


def density_maps(fit: HarmonicFit) -> list[list[Panel]]:
    """For each recording, each part's intensities by basis and partial, as in Fig. 4.7."""
    grid = fit.grid
    squares = (fit.intensity / grid.at_slots(fit.level)).square()
    partials = squares.shape[1]
    summed = squares.new_zeros((MOST_MAPS + 1) * grid.knots, partials)
    summed.index_add_(0, grid.part.clamp(max=MOST_MAPS) * grid.knots + grid.row, squares)
    maps = _decibels(summed).view(-1, grid.knots, partials).split(grid.knot_counts, 1)
    return [
        [
            Heatmap(
                "Harmonic density" + (f": {name}" if len(notes.parts) > 1 else ""),
                "time (s)",
                "partial",
                decibels,
                (-0.5 * hop / grid.sample_rate, (len(decibels) - 0.5) * hop / grid.sample_rate),
                (0.5, partials + 0.5),
                "dB re peak",
                limits=(-RANGE, 0),
            )
            for name, decibels in zip(notes.parts[:MOST_MAPS], own, strict=False)
        ]
        for notes, hop, own in zip(grid.batch, grid.hops, maps, strict=True)
    ]


def pitch_panel(fit: HarmonicFit) -> Panel:
    return Curves("Pitch", "time (s)", "Hz", [Series("f0", fit.grid.time, fit.f0, "points")])


def close_ups(fit: HarmonicFit, target: Tensor, mean: Tensor) -> list[Panel]:
    """The loudest channel's fit over its waveform and its spectrum, as in Fig. 4.3 and 4.4."""
    grid = fit.grid
    channel = target.square().sum(1).argmax()
    length = min(grid.length, round(CLOSE_UP * grid.sample_rate))
    loudest = int(grid.knot[fit.intensity.square().sum(1).argmax()]) if len(grid.knot) else 0
    start = min(max(0, loudest * grid.hop - length // 2), grid.length - length)
    waves = torch.stack([target[channel], mean[channel]])[:, start : start + length]
    time = (
        torch.arange(start, start + length, dtype=torch.float64, device=target.device)
        / grid.sample_rate
    )

    taper = torch.hann_window(length + 1, dtype=target.dtype, device=target.device)[1:]
    spectra = power(torch.fft.rfft(waves * taper, 2 * length)) / taper.square().sum()
    turn = torch.linspace(0, torch.pi, length + 1, dtype=target.dtype, device=target.device)
    envelope = fit.variance / whitening_gain(fit.coefficients, turn)
    hz = turn * (grid.sample_rate / 2 / torch.pi)
    top = 1.3 * float((fit.frequency * fit.packing.fitted).max()) if len(grid.knot) else 0
    shown = hz <= (top or grid.sample_rate)
    levels = _decibels(torch.cat([spectra, envelope[None]]))[:, shown]
    levels = levels.clamp(min=levels[2].min() - 25)
    return [
        Curves(
            "Fit over the waveform",
            "time (s)",
            "amplitude",
            [
                Series(n, time, w * fit.level)
                for n, w in zip(("recording", "partials"), waves, strict=True)
            ],
        ),
        Curves(
            "Spectrum and noise envelope",
            "frequency (Hz)",
            "dB",
            [
                Series(n, hz[shown], y)
                for n, y in zip(("recording", "partials", "AR noise"), levels, strict=True)
            ],
        ),
    ]


def _decibels(squares: Tensor) -> Tensor:
    return 10 * squares.clamp(min=1e-15).log10()
