"""Figures of a decomposition."""

import math

import torch
from torch import Tensor

from torchphase.dsp.phasors import least_divisor
from torchphase.dsp.wigner import s_method
from torchphase.models.results import Curves, Heatmap, Panel, Series
from torchphase.models.s_method.fit import Decomposition, Shares
from torchphase.models.s_method.segments import Segments

SHOWN_RANGE = 80.0
"""Decibels from the top of a picture's scale to its bottom."""

MOST_PICTURES = 64
"""Components that get a picture of their own."""


def distribution_panels(audio: Tensor, fit: Shares) -> list[Panel]:
    """The spectrogram and the S-method of the audio, up to a little above the last component."""
    segments = fit.segments
    margin = segments.margin
    spectra = segments(torch.nn.functional.pad(audio / fit.scale, (margin, margin)))
    used = (fit.owner >= 0).any(0).nonzero()
    bins = slice(0, round(1.1 * int(used.max())) + segments.spacing if len(used) else None)
    return [
        _picture("Spectrogram", spectra[..., bins], 0, 0, fit),
        _picture(f"S-method, L = {segments.terms}", spectra[..., bins], 0, segments.terms, fit),
    ]


def track_panels(
    contours: tuple[Tensor, Tensor], scale: Tensor, segments: Segments, length: int
) -> list[Panel]:
    """The frequency and the level of every component through time, from `Shares.contours`."""
    inside = segments.centred_within(length)
    squared, hertz = (values[:, inside].detach() for values in contours)
    if not len(squared):
        return []
    time = segments.seconds(torch.arange(inside.start, inside.stop, device=squared.device))
    silent = squared == 0

    def curves(title: str, unit: str, values: Tensor) -> Curves:
        rows = enumerate(values.masked_fill(silent, math.nan), 1)
        series = [Series(f"component {number}", time, row) for number, row in rows]
        return Curves(title, "time (s)", unit, series)

    return [
        curves("Frequency of each component", "frequency (Hz)", hertz),
        curves("Level of each component", "level (dB)", _decibels(squared, scale.detach())),
    ]


def component_panels(result: Decomposition) -> list[Panel]:
    """Eq. 13: the S-method of each component, over the band that it passes through."""
    fit = result.fit
    panels: list[Panel] = []
    for index, hertz in enumerate(result.frequency[:MOST_PICTURES].tolist()):
        own = fit.owner == index
        used = own.any(0).nonzero()
        bins = slice(
            max(int(used.min()) - fit.segments.spacing, 0), int(used.max()) + fit.segments.spacing
        )
        title = f"Component {index + 1}, {hertz:.0f} Hz"
        spectra = fit.spectra[..., bins] * own[:, bins]
        panels.append(_picture(title, spectra, bins.start, fit.segments.terms, fit))
    return panels


def _picture(title: str, spectra: Tensor, first_bin: int, terms: int, fit: Shares) -> Heatmap:
    inside = fit.segments.centred_within(fit.length)
    values = _decibels(s_method(spectra[:, inside], terms).mean(0), fit.scale)
    top = float(values.amax())
    bins = values.shape[1]
    start, end = fit.segments.seconds(values.new_tensor([inside.start, inside.stop]) - 0.5).tolist()
    low, high = fit.segments.hertz(values.new_tensor([-0.5, bins - 0.5]) + first_bin).tolist()
    return Heatmap(
        title,
        "time (s)",
        "frequency (Hz)",
        values,
        (start, end),
        (low, high),
        unit="dB",
        limits=(top - SHOWN_RANGE, top),
    )


def _decibels(squared: Tensor, scale: Tensor) -> Tensor:
    return 10 * squared.clamp(min=least_divisor(squared)).log10() + 20 * scale.log10()
