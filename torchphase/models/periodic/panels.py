"""The tables and figures of a periodic fit.

Each is computed for all recordings at once, and a recording takes its slice.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.phasors import power
from torchphase.dsp.waveform import peak_level
from torchphase.models.periodic.grid import Grid
from torchphase.models.periodic.scene import Scene
from torchphase.models.results import Analysis, Curves, Panel, Series, Table, cost_panels
from torchphase.score import Notes

SPEED_OF_SOUND = 343.0
"""Metres per second, in air at 20 °C."""

AUDIBLE = 0.05
"""Below this share of its note's mean amplitude, a frequency is a guess and is not drawn."""

SPECTRUM_WINDOW, SPECTRUM_TOP = 0.37, 4000.0
"""Seconds and Hz of the drawn spectra: enough to resolve the partials of low notes."""

MOST_SPECTRA = 8
"""Parts that get a spectrum of their own."""


def described(
    scene: Scene,
    batch: Sequence[Notes],
    costs: Tensor,
    stems: Tensor,
    residual: Tensor,
    spacing: float | None,
) -> list[Analysis]:
    """Each recording's tables and figures."""
    topics = [_curves(scene, batch)]
    if scene.gain.shape[2] > 1:
        topics.append(_positions(scene, batch))
        if spacing is not None:
            topics.append(_directions(scene, batch, spacing))
    topics.append(_spectra(scene.grid, batch, stems, residual))
    topics.append(Analysis(panels=cost_panels(own)) for own in costs.T)
    return [
        Analysis(
            tables={name: table for topic in own for name, table in topic.tables.items()},
            panels=[panel for topic in own for panel in topic.panels],
        )
        for own in zip(*topics, strict=True)
    ]


def _curves(scene: Scene, batch: Sequence[Notes]) -> Iterator[Analysis]:
    """A series for each voice, and a row for each frame of each note."""
    amplitudes: list[list[Series]] = [[] for _ in batch]
    frequencies: list[list[Series]] = [[] for _ in batch]
    rows = []
    for tones in scene.tones:
        voice = tones.voice
        time, amplitude, frequency = tones.curves()
        live = voice.link > 0
        audible = live & (amplitude > AUDIBLE * voice.note_mean(amplitude))
        drawn = time, amplitude.where(live, torch.nan), frequency.where(audible, torch.nan)
        note = voice.index[voice.note.cpu()]
        counts = voice.score.recording[note].bincount(minlength=len(batch)).tolist()
        by_recording = zip(*(each.split(counts) for each in drawn), strict=True)
        for index, (seconds, rms, hertz) in enumerate(by_recording):
            if len(seconds):
                name = batch[index].parts[voice.part]
                amplitudes[index].append(Series(name, seconds, rms))
                frequencies[index].append(Series(name, seconds, hertz))
        columns = torch.stack([time, amplitude, frequency], 1).cpu()
        rows.append(torch.cat([note[:, None], columns], 1)[live.cpu()])

    for index, table in enumerate(_tables(scene, batch, rows)):
        panels = [
            Curves("Amplitude", "time (s)", "RMS", amplitudes[index]),
            Curves("Instantaneous frequency", "time (s)", "Hz", frequencies[index]),
        ]
        yield Analysis(tables={"curves": table}, panels=panels)


def _tables(scene: Scene, batch: Sequence[Notes], rows: list[Tensor]) -> Iterator[Table]:
    """From rows of a note's place in the score, a time, an amplitude and a frequency."""
    score = scene.tones[0].voice.score
    joined = torch.cat(rows)
    place, time, amplitude, frequency = joined[joined[:, 0].argsort(stable=True)].T
    note = place.long()
    counts = score.recording[note].bincount(minlength=len(batch)).tolist()
    columns = {
        "time": time.split(counts),
        "part": score.notes.part[note].split(counts),
        "pitch": score.notes.pitch[note].split(counts),
        "amplitude": amplitude.split(counts),
        "frequency": frequency.split(counts),
    }
    for index, notes in enumerate(batch):
        table = {name: column[index] for name, column in columns.items()}
        yield {**table, "part": np.array(notes.parts, object)[table["part"].numpy()].tolist()}


def _positions(scene: Scene, batch: Sequence[Notes]) -> Iterator[Analysis]:
    delay, gain = (values.transpose(0, 1).contiguous() for values in scene.positions())
    seconds = delay / scene.grid.sample_rate
    milliseconds = 1000 * seconds
    channels = gain.shape[2]
    for index, names in enumerate(notes.parts for notes in batch):
        table: Table = {
            "part": [name for name in names for _ in range(channels)],
            "channel": [*range(1, channels + 1)] * len(names),
            "delay": seconds[index, : len(names)].flatten(),
            "delay_samples": delay[index, : len(names)].flatten(),
            "gain": gain[index, : len(names)].flatten(),
        }
        points = [
            Series(name, milliseconds[index, part, 1:], gain[index, part, 1:], "points")
            for part, name in enumerate(names)
        ]
        panel = Curves("Delay and gain of the other channels", "delay (ms)", "gain", points)
        yield Analysis(tables={"positions": table}, panels=[panel])


def _directions(scene: Scene, batch: Sequence[Notes], spacing: float) -> Iterator[Analysis]:
    """Of the parts that two sensors hear, in degrees from broadside.

    The sensors stand in a line, ``spacing`` metres apart, and a plane wave from the angle φ takes
    spacing·sin(φ)/c from each to the next. So angles are positive towards the first sensor.
    """
    heard = scene.heard()
    weight = scene.gain.square() * heard
    place = torch.arange(weight.shape[2], dtype=weight.dtype, device=weight.device)
    place = place - (weight * place).sum(2, keepdim=True) / weight.sum(2, keepdim=True)
    slope = (weight * place * scene.delay).sum(2) / (weight * place.square()).sum(2)
    sine = slope / scene.grid.sample_rate * SPEED_OF_SOUND / spacing
    placed = (heard.sum(2) > 1).T
    parts = [[part for part, known in enumerate(own) if known] for own in placed.tolist()]
    angles = sine.T[placed].clamp(-1, 1).asin().rad2deg().split([len(own) for own in parts])

    height = torch.arange(2, device=sine.device)
    horizon = Series("", (2 * height - 1) * 90, 0 * height)
    for notes, own, degrees in zip(batch, parts, angles, strict=True):
        names = [notes.parts[part] for part in own]
        rays = [Series(n, angle.expand(2), height) for n, angle in zip(names, degrees, strict=True)]
        panel = Curves("Direction", "degrees from broadside", "", [*rays, horizon])
        yield Analysis(tables={"directions": {"part": names, "degrees": degrees}}, panels=[panel])


def _spectra(
    grid: Grid, batch: Sequence[Notes], stems: Tensor, residual: Tensor
) -> Iterator[Analysis]:
    """The residual against the mixture, and against each part, in the loudest channel."""
    stft = Stft.from_seconds(grid.sample_rate, window=SPECTRUM_WINDOW, hop=SPECTRUM_WINDOW / 2)
    bins = min(stft.bins, round(SPECTRUM_TOP / stft.bin_width))
    hertz = torch.arange(bins, device=grid.device) * stft.bin_width
    mixture = stems.sum(0) + residual
    level = peak_level(mixture, (1, 2))
    recording = torch.arange(len(batch), device=grid.device)
    channel = grid.centred(mixture / level).square().sum(2).argmax(1)
    frames = -(-grid.ends[:, None] // stft.hop) + 1

    def decibels(signal: Tensor) -> Tensor:
        spectrogram = stft(signal[recording, channel] / level[:, 0])[..., :bins]
        return 10 * (power(spectrogram).sum(1) / frames + 1e-12).log10()

    spectra = [decibels(signal) for signal in (residual, mixture, *stems[:MOST_SPECTRA])]
    for notes, left, *own in zip(batch, *spectra, strict=True):
        panels: list[Panel] = [
            Curves(
                f"Spectra of {name} and residual",
                "Hz",
                "dB re peak",
                [Series(name, hertz, spectrum), Series("residual", hertz, left)],
            )
            for name, spectrum in zip(("mixture", *notes.parts), own, strict=False)
        ]
        yield Analysis(panels=panels)
