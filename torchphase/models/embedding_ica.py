"""Independent components of one signal's delay embedding: chapter 3 of Morioka (2003)."""

from dataclasses import dataclass, replace
from types import MappingProxyType

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp import ica
from torchphase.dsp.pitch import yin
from torchphase.dsp.tuning import hz_to_midi
from torchphase.dsp.waveform import downmix, peak_level
from torchphase.errors import InputError, check_number
from torchphase.models.base import Model
from torchphase.models.results import Analysis, Curves, Fit, Heatmap, Panel, Series, Table
from torchphase.optim.descent import Moves
from torchphase.priors.dictionary import Dictionary
from torchphase.progress import Progress
from torchphase.score import Notes

WINDOWS = range(20, 401, 5)
"""The windows of §3.3.1, in delays."""

DELAY = 1 / 44100
"""Seconds from one row of the embedding to the next, as nearly as whole samples allow."""

ADAM_RATE = 0.02
"""Of `descend`, as a share of each unknown."""

DRAWN = 9
NOTE_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")


@dataclass(frozen=True, eq=False)
class EmbeddingFit(Fit):
    """What `EmbeddingICA` finds.

    Attributes:
        start: The first sample of the excerpt.
        delay: Samples from one row of the embedding to the next.
        windows: The windows that fit into the excerpt, in delays.
        spectra: Their normalised, stretched singular spectra, ``[windows, 50]``.
        change: The convergence curve, ``[windows - 1]``.
        suggested_window: The window from which the spectra have converged.
        components: By falling magnitude. Silence has none.
        frequency: Each component's pitch in Hz.
        voiced: Whether it has one.
    """

    start: int
    delay: int
    windows: tuple[int, ...]
    spectra: Tensor
    change: Tensor
    suggested_window: int
    components: ica.IndependentComponents
    frequency: Tensor
    voiced: Tensor


class EmbeddingICA(Model):
    """Measures how complex a short excerpt is, and splits its delay embedding by FastICA.

    Args:
        start: Seconds at which the excerpt starts; by default it is the loudest one.
        duration: Seconds of the excerpt.
        window: Rows of the embedding, or None for the suggested number.
        components: At most this many are extracted.
        contrast: ``logcosh``, ``gaussian`` or ``kurtosis``: Eq. 3.16, 3.17 or 3.18.
        iterations: At most this many passes of FastICA.
        tolerance: It stops when every direction's cosine with its last is this near to 1.
        seed: Of the starting directions.

    Examples:
        >>> import torch
        >>> from torchphase.models import EmbeddingICA
        >>> tone = torch.cos(2 * torch.pi * 440 * torch.arange(8000).double() / 8000)
        >>> EmbeddingICA().analyze(tone, 8000).tables["components"]["note"]  # a sine has two
        ['A4', 'A4']
    """

    tasks = ("analyze",)
    refused_gradients = MappingProxyType({"audio": "FastICA's passes are not unrolled. Detach it"})

    def __init__(
        self,
        *,
        start: float | None = None,
        duration: float = 0.1,
        window: int | None = 200,
        components: int = 30,
        contrast: str = "kurtosis",
        iterations: int = 200,
        tolerance: float = 1e-4,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if start is not None:
            check_number("start", start, 0)
        check_number("duration", duration, 0.005, 2)
        if window is not None:
            check_number("window", window, 2, WINDOWS[-1], whole=True)
        ica.check_settings(components, contrast, iterations, tolerance)
        check_number("seed", seed, 0, 2**62, whole=True)
        self.start = start
        self.duration = duration
        self.window = window
        self.seed = seed
        self.components = components
        self.contrast = contrast
        self.iterations = iterations
        self.tolerance = tolerance

    def forward(self, fit: EmbeddingFit) -> Tensor:
        """The embedding as the components give it back (Eq. 3.1), ``[window, columns]``."""
        return fit.components.mixing @ fit.components.sources + fit.components.mean

    def cost(self, fit: EmbeddingFit) -> Tensor:
        """The energy of the excerpt's embedding that the components leave."""
        given_back = self(fit)
        signal = downmix(torch.atleast_2d(fit.audio))
        rows, columns = given_back.shape
        excerpt = signal[fit.start : fit.start + columns + (rows - 1) * fit.delay]
        return (ica.delay_embedding(excerpt, rows, fit.delay) - given_back).square().sum()

    def step_sizes(self, fit: EmbeddingFit) -> Moves:
        return {
            name: ADAM_RATE * getattr(fit.components, name).abs() for name in ("mixing", "sources")
        }

    def moved(self, fit: EmbeddingFit, moves: Moves) -> EmbeddingFit:
        found = fit.components
        mixing = found.mixing + moves["mixing"]
        sources = found.sources + moves["sources"]
        return replace(fit, components=found._replace(mixing=mixing, sources=sources))

    def make_analysis(
        self, audio: Tensor, sample_rate: int, notes: Notes | None, progress: Progress
    ) -> Analysis:
        fit = self.make_fit(audio, sample_rate, notes, None, progress)
        return Analysis(tables=_tables(fit, sample_rate), panels=_panels(fit, sample_rate), fit=fit)

    def make_fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> EmbeddingFit:
        signal = downmix(audio)
        delay = max(1, round(DELAY * sample_rate))
        length = round(self.duration * sample_rate)
        start = self._first_sample(signal, sample_rate, length)
        excerpt = signal[start : start + length]
        windows = tuple(m for m in WINDOWS if 2 * m * delay <= len(excerpt))
        if len(windows) < 2:
            needed = 2 * WINDOWS[1] * delay
            raise InputError(f"{len(excerpt)} samples are too short; it needs at least {needed}")

        level = peak_level(excerpt)
        scaled = excerpt / level
        spectra = ica.stretched_spectra(
            ica.singular_spectra(scaled - scaled.mean(), windows, delay)
        )
        change = ica.convergence_curve(spectra)
        suggested = ica.suggested_window(windows, change)
        progress(0.5)
        found = ica.fast_ica(
            ica.delay_embedding(scaled, min(self.window or suggested, windows[-1]), delay),
            components=self.components,
            contrast=self.contrast,
            iterations=self.iterations,
            tolerance=self.tolerance,
            generator=torch.Generator().manual_seed(self.seed),
        )
        found = found._replace(mixing=found.mixing * level, mean=found.mean * level)
        pitches = _pitches(found.sources, sample_rate)
        progress(1.0)
        return EmbeddingFit(
            start, delay, windows, spectra, change, suggested, found, *pitches, audio=audio
        )

    def _first_sample(self, signal: Tensor, sample_rate: int, length: int) -> int:
        if self.start is not None:
            if self.start * sample_rate >= len(signal):
                seconds = len(signal) / sample_rate
                raise InputError(f"start of {self.start:g} s is past the end at {seconds:.2f} s")
            return round(self.start * sample_rate)
        if len(signal) <= length:
            return 0
        energy = pad((signal.double() - signal.mean()).square().cumsum(0), (1, 0))
        return int((energy[length:] - energy[: len(energy) - length]).argmax())


def _pitches(sources: Tensor, sample_rate: int) -> tuple[Tensor, Tensor]:
    """Each source's pitch and voicing in its most periodic frame."""
    if not len(sources):
        return sources.new_zeros(0), sources.new_zeros(0, dtype=torch.bool)
    track = yin(sources, sample_rate)
    best = track.aperiodicity.argmin(1, keepdim=True)
    return track.frequency.gather(1, best)[:, 0], track.voiced.gather(1, best)[:, 0]


def _tables(fit: EmbeddingFit, sample_rate: int) -> dict[str, Table]:
    pitch = hz_to_midi(fit.frequency)
    magnitude = fit.components.magnitude
    nearest = pitch.round().long().tolist()
    return {
        "components": {
            "rank": list(range(1, len(pitch) + 1)),
            "magnitude": magnitude,
            "share": magnitude / magnitude.sum(),
            "frequency": fit.frequency,
            "note": [f"{NOTE_NAMES[key % 12]}{key // 12 - 1}" for key in nearest],
            "cents": 100 * (pitch - pitch.round()),
            "voiced": fit.voiced,
            "converged": fit.components.converged,
        },
        "convergence": {
            "window": fit.windows[1:],
            "seconds": [window * fit.delay / sample_rate for window in fit.windows[1:]],
            "change": fit.change,
            "suggested": [window == fit.suggested_window for window in fit.windows[1:]],
        },
    }


def _panels(fit: EmbeddingFit, sample_rate: int) -> list[Panel]:
    sources, magnitude = fit.components.sources, fit.components.magnitude
    windows = torch.tensor(fit.windows, device=sources.device)
    rank = torch.arange(1, len(sources) + 1, device=sources.device)
    time = (fit.start + torch.arange(sources.shape[1], device=sources.device)) / sample_rate
    margin = WINDOWS.step / 2
    chosen = fit.suggested_window
    traces = [
        Series(f"{number}: {float(hz):.0f} Hz", time, source / source.abs().amax() / 2.2 - number)
        for number, (source, hz) in enumerate(zip(sources[:DRAWN], fit.frequency, strict=False), 1)
    ]
    return [
        Heatmap(
            "Normalised singular spectra",
            "window (delays)",
            "stretched index",
            20 * fit.spectra.clamp(min=1e-3).log10(),
            (fit.windows[0] - margin, fit.windows[-1] + margin),
            (0.5, ica.SPECTRUM_POINTS + 0.5),
            "dB",
            limits=(-60, 0),
        ),
        Curves(
            "Convergence of the spectra",
            "window (delays)",
            "summed squared change",
            [Series("change", windows[1:], fit.change)],
            spans=[(chosen - margin, chosen + margin, f"suggested: {chosen}")],
        ),
        Curves("Strongest components", "time (s)", "−rank", traces),
        Curves("Magnitudes", "rank", "magnitude", [Series("magnitude", rank, magnitude, "bars")]),
        Curves(
            "Pitch of the components",
            "frequency (Hz)",
            "magnitude",
            [Series("component", fit.frequency, magnitude, "points")],
        ),
    ]
