"""Fig. 2 and 3 of Kirchhoff et al. (2014), as data."""

from collections import Counter

import torch
from torch import Tensor

from torchphase.dsp.phasors import wrap
from torchphase.models.phase_offsets.activity import PitchActivity
from torchphase.models.phase_offsets.equations import fundamental_phase
from torchphase.models.phase_offsets.fit import Observation
from torchphase.models.results import Curves, Heatmap, Panel, Series
from torchphase.score import Notes

SHOWN_PARTIALS = (2, 3, 4)
MARKED_PITCHES = 2
GAIN_RANGE = 40
"""Decibels below the largest gain that the colours span."""

_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")


def offsets_panel(observation: Observation, notes: Notes) -> Curves:
    """Fig. 2c: Δφ_p as measured in each frame, with the notes of the commonest pitches shaded."""
    bins = observation.bins
    time = observation.frame * observation.stft.frame_period
    phase = fundamental_phase(bins)
    angle = torch.where(bins.weight > 0, bins.angle, torch.nan)[len(bins.angle) // 2]
    series = [
        Series(f"Δφ{number}", time, wrap(angle[number - 1] - number * phase), "points")
        for number in SHOWN_PARTIALS
        if number <= len(angle)
    ]
    rows = [(max(onset, 0), offset, round(pitch)) for onset, offset, pitch, _ in notes]
    marked = dict(Counter(row[2] for row in rows).most_common(MARKED_PITCHES))
    last = float(time[-1]) if len(time) else 0.0
    spans = [
        (onset, min(offset, last), f"{_NAMES[pitch % 12]}{pitch // 12 - 1}")
        for onset, offset, pitch in rows
        if pitch in marked and onset < last
    ]
    return Curves("Phase offsets", "time (s)", "radians", series, spans)


def activity_panels(activity: PitchActivity) -> list[Panel]:
    """Fig. 3c and 3d: g(n) and f(n) for each pitch, the highest over the parts."""
    pitch = activity.dictionary.pitch.to(activity.gain.device)
    low = int(pitch.min())
    high = int(pitch.max())
    frames = len(activity.level)

    def heatmap(title: str, values: Tensor, unit: str, limits: tuple[float, float]) -> Heatmap:
        rows = (pitch - low)[:, None].expand_as(values)
        image = values.new_full((high - low + 1, frames), limits[0])
        image = image.scatter_reduce(0, rows, values, "amax").T
        times = (-0.5 * activity.frame_period, (frames - 0.5) * activity.frame_period)
        pitches = (low - 0.5, high + 0.5)
        return Heatmap(title, "time (s)", "MIDI pitch", image, times, pitches, unit, (), limits)

    decibels = 20 * (activity.gain / activity.gain.max().clamp(min=1e-6)).clamp(min=1e-6).log10()
    steadiest = float(activity.phase_activity.max().clamp(1, 10))
    return [
        heatmap("Gain g(n)", decibels, "dB", (-GAIN_RANGE, 0)),
        heatmap("Phase activity f(n)", activity.phase_activity, "−ln σ", (0, steadiest)),
    ]
