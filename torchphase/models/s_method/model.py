"""The S-method decomposition as a model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp.phasors import power
from torchphase.dsp.waveform import checked_audio, peak_level
from torchphase.errors import InputError, check_choice, check_number
from torchphase.models.base import Model
from torchphase.models.results import Analysis, Panel, Separation, Table
from torchphase.models.s_method.edges import context_of, extended
from torchphase.models.s_method.eigenvectors import extract
from torchphase.models.s_method.fit import Decomposition, Shares, fit_of
from torchphase.models.s_method.measures import Measured, measured
from torchphase.models.s_method.panels import component_panels, distribution_panels, track_panels
from torchphase.models.s_method.peaks import Levels, has_few
from torchphase.models.s_method.segments import Segments
from torchphase.models.s_method.sharing import PassShares, share_out
from torchphase.models.s_method.tiles import in_tiles
from torchphase.models.s_method.timeline import Timeline
from torchphase.models.s_method.tracks import Points, Tracks
from torchphase.optim.descent import Moves
from torchphase.priors.dictionary import Dictionary
from torchphase.progress import Progress
from torchphase.score import Notes

ADAM_RATE = 0.02
"""Of `descend`, as a share of each bin's magnitude."""

USUAL_COMPONENTS = 64
"""The default bound: more than the partials that one note has above its noise."""

USUAL_SAMPLES = 100_000_000
"""The default bound on the samples of all components together: 400 MB in float32."""

BYTES_PER_SAMPLE = 200
"""What a pass takes, roughly. The waveforms take none where they are silent."""


class SMethod(Model):
    """Any signal as a sum of components that lie apart in time and frequency (Orović et al.).

    It needs no notes and assumes no harmonic structure.

    Args:
        resolution: Hz between two components that must come apart. Sets L and Δω.
        segment: Seconds decomposed at once. None takes the shortest that gives the resolution.
        max_components: The strongest so many are kept, and the others stay in the residual. None
            keeps 64, or fewer if their waveforms would take more than 400 MB in float32.
        noise_floor: ξ, as the level of a steady component in dB from an amplitude of 1. None
            estimates it for each time and frequency.
        dynamic_range: Decibels under the strongest component at which the search ends anyway.
        gap: Seconds for which a component may be hidden and still go on as one.
        skirts: Whether a component also takes the sidebands that its eigenvector leaves. Without
            them it is the paper's projection alone, which blunts onsets and sweeps.

    Examples:
        >>> import torch
        >>> from torchphase.models import SMethod
        >>> phase = 2 * torch.pi * 220 * torch.arange(4000) / 8000
        >>> tone = torch.cos(phase) + 0.5 * torch.cos(2 * phase + 1)
        >>> result = SMethod().decompose(tone, 8000)
        >>> result.components.shape, result.frequency.round()
        (torch.Size([2, 4000]), tensor([220., 440.]))
    """

    needs_notes = False

    tasks = ("separate", "analyze")

    def __init__(
        self,
        *,
        resolution: float = 60.0,
        segment: float | None = None,
        max_components: int | None = None,
        noise_floor: float | None = None,
        dynamic_range: float = 80.0,
        gap: float = 0.15,
        skirts: bool = True,
    ) -> None:
        super().__init__()
        check_number("resolution", resolution, 0.01, 100_000)
        if segment is not None:
            check_number("segment", segment, 0.0001)
        if max_components is not None:
            check_number("max_components", max_components, 1, 999, whole=True)
        if noise_floor is not None:
            check_number("noise_floor", noise_floor, -300, 300)
        check_number("dynamic_range", dynamic_range, 10, 140)
        check_number("gap", gap, 0, 2)
        check_choice("skirts", skirts, (True, False))
        self.resolution = resolution
        self.segment = segment
        self.max_components = max_components
        self.noise_floor = noise_floor
        self.dynamic_range = dynamic_range
        self.gap = gap
        self.skirts = skirts
        # A shared pass calls no hook, so a subclass has to ask for it.
        self.shares_passes = self.shares_passes or type(self) is SMethod

    def forward(self, fit: Shares) -> Tensor:
        """The components' waveforms, ``[components, channels, samples]``."""
        return fit.waveforms().contiguous()

    def cost(self, fit: Shares, signal: Tensor | None = None) -> Tensor:
        """The energy that the components leave of the recording, or of another signal."""
        return power((fit.audio if signal is None else signal) - self(fit).sum(0)).sum()

    def decompose(
        self, signal: Tensor, sample_rate: int, *, progress: Progress | None = None
    ) -> Decomposition:
        """Split a real or complex ``[samples]`` or ``[channels, samples]`` into its components.

        All channels share one set of components. The waveforms are differentiable in the signal.
        """
        channels = _checked_signal(signal, sample_rate)
        shares, (found,) = measured([channels], self._shares([channels], sample_rate, progress))
        found = found._replace(components=found.components.contiguous())
        result = Decomposition(*found, fit=fit_of(channels, shares))
        if signal.dim() == 1:
            return replace(result, components=result.components[:, 0], residual=result.residual[0])
        return result

    def make_fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> Shares:
        return self.decompose(audio, sample_rate, progress=progress).fit

    def step_sizes(self, fit: Shares) -> Moves:
        return {"spectra": (ADAM_RATE * fit.spectra.detach().abs()).to(fit.spectra)}

    def make_stems(self, fit: Shares) -> Tensor:
        return self(fit)

    def _shares(
        self, signals: Sequence[Tensor], sample_rate: int, progress: Progress | None
    ) -> PassShares:
        segments = Segments.fitting(signals[0], sample_rate, self.resolution, self.segment)
        timeline = Timeline(segments, [signal.shape[1] for signal in signals], signals[0].device)
        scale = torch.stack([peak_level(signal) for signal in signals])
        spectra = segments(extended(list(map(_normalised, signals, scale)), timeline))[:, :-1]
        width = len(spectra) * segments.stft.size
        density = in_tiles(_density, spectra.transpose(0, 1), timeline.live, width=width)
        weakest = None if self.noise_floor is None else 10 ** (self.noise_floor / 20) / scale
        levels = Levels.of(density, timeline, self.dynamic_range, weakest)
        vectors = extract(density, levels, segments, self.dynamic_range, progress)

        peaks = vectors.peaks
        # What was predicted beyond the ends is no evidence of a component.
        inside = timeline.inside[peaks.segment]
        evidence = (peaks.read(levels.level.detach()) / peaks.read(levels.floor)).log() * inside
        recording = timeline.recording[peaks.segment]
        points = Points(recording, peaks.segment, vectors.centre, peaks.width, evidence)
        gap = round(self.gap / segments.stft.frame_period)
        tracks = Tracks.linking(points, vectors.value, gap, timeline)

        most = recording.new_tensor([self._most_components(signal) for signal in signals])
        cells = share_out(
            spectra, vectors, tracks, levels, segments, most[timeline.recording], skirts=self.skirts
        )
        spans, counts = tracks.spans(most, timeline)
        return PassShares(cells, spans, scale, counts, timeline)

    def _most_components(self, signal: Tensor) -> int:
        return self.max_components or min(max(USUAL_SAMPLES // signal.numel(), 1), USUAL_COMPONENTS)

    def _bytes_per_second(self, sample_rate: int, channels: int, notes: Notes | None) -> float:
        return BYTES_PER_SAMPLE * sample_rate * channels

    def _pass_kind(self, audio: Tensor, sample_rate: int, notes: Notes | None) -> Hashable:
        """All recordings of more than 16 segments' length are of one kind."""
        segments = Segments.fitting(audio, sample_rate, self.resolution, self.segment)
        length = audio.shape[-1]
        return segments, context_of(length, segments.margin), has_few(segments.count(length))

    def _shared_pass(
        self,
        recordings: Sequence[Tensor],
        sample_rate: int,
        batch: Sequence[Notes],
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> list[Separation]:
        shares, found = measured(recordings, self._shares(recordings, sample_rate, progress))
        timeline = shares.timeline
        each = zip(found, shares.contours(), shares.scale, timeline.lengths, strict=True)
        return [
            _separation(own, track_panels(contours, scale, timeline.segments, length))
            for own, contours, scale, length in each
        ]

    def make_separation(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> Separation:
        result = self.decompose(audio, sample_rate, progress=progress)
        return replace(_separation(result, _track_panels(result.fit)), fit=result.fit)

    def make_analysis(
        self, audio: Tensor, sample_rate: int, notes: Notes | None, progress: Progress
    ) -> Analysis:
        result = self.decompose(audio, sample_rate, progress=progress)
        with torch.no_grad():
            panels = [
                *distribution_panels(audio, result.fit),
                *_track_panels(result.fit),
                *component_panels(result),
            ]
        return Analysis(tables={"components": _table(result)}, panels=panels, fit=result.fit)


def _normalised(signal: Tensor, scale: Tensor) -> Tensor:
    """A real signal loses its offset. At baseband, 0 Hz is a frequency like any other."""
    scaled = signal / scale
    return scaled if signal.is_complex() else scaled - scaled.mean(-1, keepdim=True)


def _density(spectra: Tensor, live: Tensor) -> Tensor:
    """|X(k)|² from ``[segments, channels, bins]``, and 0 in the spare segments."""
    return power(spectra).mean(1) * live[:, None]


def _separation(result: Decomposition | Measured, panels: list[Panel]) -> Separation:
    return Separation(
        stems=result.components,
        residual=result.residual,
        parts=None,
        tables={"components": _table(result)},
        panels=panels,
    )


def _track_panels(fit: Shares) -> list[Panel]:
    return track_panels(fit.contours(), fit.scale, fit.segments, fit.length)


def _table(result: Decomposition | Measured) -> Table:
    names = "start", "end", "frequency", "energy"
    numbers = list(range(1, len(result.energy) + 1))
    return {**{name: getattr(result, name).detach() for name in names}, "component": numbers}


def _checked_signal(signal: Tensor, sample_rate: int) -> Tensor:
    """`checked_audio`, which here may be complex too."""
    if not isinstance(signal, Tensor) or not signal.is_complex():
        return checked_audio(signal, sample_rate)
    if signal.dtype not in (torch.complex64, torch.complex128):
        raise InputError("a complex signal must be complex64 or complex128")
    checked_audio(signal.abs(), sample_rate)
    return torch.atleast_2d(signal)
