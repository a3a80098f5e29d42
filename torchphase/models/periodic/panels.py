"""The tables and figures of a periodic fit."""

import numpy as np
import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.phasors import power
from torchphase.dsp.waveform import peak_level
from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.results import Curves, Panel, Series, Table, cost_panels

SPEED_OF_SOUND = 343.0
"""Metres per second, in air at 20 °C."""

AUDIBLE = 0.05
"""Below this share of its note's mean amplitude, a frequency is a guess and is not drawn."""

SPECTRUM_WINDOW, SPECTRUM_TOP = 0.37, 4000.0
"""Seconds and Hz of the drawn spectra: enough to resolve the partials of low notes."""

MOST_SPECTRA = 8
"""Parts that get a spectrum of their own."""


def directions(fit: PeriodicFit, spacing: float) -> tuple[Tensor, Tensor]:
    """The parts that two sensors hear, and their angles in degrees from broadside.

    The sensors stand in a line, ``spacing`` metres apart, and a plane wave from the angle φ takes
    spacing·sin(φ)/c from each to the next. So angles are positive towards the first sensor.
    """
    placed = (fit.heard().sum(1) > 1).nonzero()[:, 0]
    weight = (fit.gain.square() * fit.heard())[placed]
    place = torch.arange(weight.shape[1], dtype=weight.dtype, device=weight.device)
    place = place - (weight * place).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
    slope = (weight * place * fit.delay[placed]).sum(1) / (weight * place.square()).sum(1)
    sine = slope / fit.grid.sample_rate * SPEED_OF_SOUND / spacing
    return placed, sine.clamp(-1, 1).asin().rad2deg()


def tables(fit: PeriodicFit, spacing: float | None) -> dict[str, Table]:
    """``curves`` always; ``positions`` for several channels; ``directions`` given their spacing."""
    names, channels = fit.notes.parts, fit.gain.shape[1]
    result: dict[str, Table] = {"curves": _curve_table(fit)}
    if channels > 1:
        delay, gain = fit.positions()
        result["positions"] = {
            "part": [name for name in names for _ in range(channels)],
            "channel": [*range(1, channels + 1)] * len(names),
            "delay": delay.flatten() / fit.grid.sample_rate,
            "delay_samples": delay.flatten(),
            "gain": gain.flatten(),
        }
        if spacing is not None:
            placed, degrees = directions(fit, spacing)
            result["directions"] = {"part": [names[i] for i in placed.tolist()], "degrees": degrees}
    return result


def panels(fit: PeriodicFit, stems: Tensor, residual: Tensor, spacing: float | None) -> list[Panel]:
    result = [*_curve_panels(fit), *_position_panels(fit, spacing)]
    result += _spectrum_panels(fit, stems, residual)
    return result if fit.costs is None else [*result, *cost_panels(fit.costs)]


def _curve_table(fit: PeriodicFit) -> Table:
    """One row for each frame of each note."""
    rows = []
    for tones in fit.tones:
        voice = tones.voice
        columns = torch.stack([curve.double() for curve in tones.curves()], 1).cpu()
        note = voice.index[voice.note.cpu(), None]
        rows.append(torch.cat([note, columns], 1)[voice.link.cpu() > 0])
    joined = torch.cat(rows)
    note, time, amplitude, frequency = joined[joined[:, 0].argsort(stable=True)].T
    return {
        "time": time,
        "part": np.array(fit.notes.parts, object)[fit.notes.part[note.long()].numpy()].tolist(),
        "pitch": fit.notes.pitch[note.long()],
        "amplitude": amplitude,
        "frequency": frequency,
    }


def _curve_panels(fit: PeriodicFit) -> list[Panel]:
    amplitudes, frequencies = [], []
    for tones in fit.tones:
        voice, (time, amplitude, frequency) = tones.voice, tones.curves()
        name, live = fit.notes.parts[voice.part], voice.link > 0
        audible = live & (amplitude > AUDIBLE * voice.expand(voice.mean(amplitude)))
        amplitudes.append(Series(name, time, amplitude.where(live, torch.nan)))
        frequencies.append(Series(name, time, frequency.where(audible, torch.nan)))
    return [
        Curves("Amplitude", "time (s)", "RMS", amplitudes),
        Curves("Instantaneous frequency", "time (s)", "Hz", frequencies),
    ]


def _position_panels(fit: PeriodicFit, spacing: float | None) -> list[Panel]:
    names, channels = fit.notes.parts, fit.gain.shape[1]
    if channels == 1:
        return []
    delay, gain = fit.positions()
    milliseconds = 1000 * delay / fit.grid.sample_rate
    points = [
        Series(name, milliseconds[part, 1:], gain[part, 1:], "points")
        for part, name in enumerate(names)
    ]
    result: list[Panel] = [
        Curves("Delay and gain of the other channels", "delay (ms)", "gain", points)
    ]
    if spacing is not None:
        placed, degrees = directions(fit, spacing)
        height = torch.arange(2, device=degrees.device)
        rays = [
            Series(names[part], angle.expand(2), height)
            for part, angle in zip(placed.tolist(), degrees, strict=True)
        ]
        horizon = Series("", (2 * height - 1) * 90, 0 * height)
        result.append(Curves("Direction", "degrees from broadside", "", [*rays, horizon]))
    return result


def _spectrum_panels(fit: PeriodicFit, stems: Tensor, residual: Tensor) -> list[Panel]:
    """The residual against the mixture, and against each part, in the loudest channel."""
    stft = Stft.from_seconds(fit.grid.sample_rate, window=SPECTRUM_WINDOW, hop=SPECTRUM_WINDOW / 2)
    bins = min(stft.bins, round(SPECTRUM_TOP / stft.bin_width))
    hertz = torch.arange(bins, device=residual.device) * stft.bin_width
    mixture = stems.sum(0) + residual
    channel, level = int(mixture.std(1, correction=0).argmax()), peak_level(mixture)

    def spectrum(label: str, signal: Tensor) -> Series:
        mean = power(stft(signal[channel] / level)[:, :bins]).mean(0)
        return Series(label, hertz, 10 * (mean + 1e-12).log10())

    left = spectrum("residual", residual)
    named = [("mixture", mixture), *zip(fit.notes.parts[:MOST_SPECTRA], stems, strict=False)]
    return [
        Curves(
            f"Spectra of {name} and residual", "Hz", "dB re peak", [spectrum(name, signal), left]
        )
        for name, signal in named
    ]
