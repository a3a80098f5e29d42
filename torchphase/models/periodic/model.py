"""Periodic source extraction with one or several microphones."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp import hz_to_midi
from torchphase.dsp.waveform import peak_level
from torchphase.errors import InputError, check_choice, check_number
from torchphase.gradients import refuse_approximate
from torchphase.models.base import SOLVERS, Model, nothing_separated
from torchphase.models.periodic import panels
from torchphase.models.periodic.constants import PeriodicConstants
from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.periodic.moves import STEPS_PER_SWEEP, moved, step_sizes
from torchphase.models.periodic.sharing import with_shares
from torchphase.models.periodic.solver import solve
from torchphase.models.periodic.updates import SILENCE
from torchphase.models.periodic.voices import Grid, Voice, arrange
from torchphase.models.results import Separation
from torchphase.optim.descent import Moves
from torchphase.optim.parameters import Constants
from torchphase.priors.dictionary import Dictionary
from torchphase.progress import Progress, no_progress
from torchphase.score.notes import MAX_PARTS, Notes

AMPLITUDES = ("least_squares", "energy")
FREQUENCY_RANGE = (10.0, 12_000.0)
"""Hz: about that of MIDI's pitches."""

SPACING_SLACK = 1.05
"""Delays may be this much longer than the spacing implies, for a rough measure or cold air."""

log = logging.getLogger(__name__)


class Periodic(Model):
    """Each note is one period, repeated under an amplitude and a time warp (Triki and Slock).

    Each part reaches each channel with one delay and one gain, and its stem is that image.
    ``result.fit`` is a `PeriodicFit`, or None if no note falls within the audio.

    Args:
        solver: ``closed_form`` for the paper's Table 1, or ``autograd``.
        iterations: Sweeps over all sources.
        amplitude: ``least_squares`` for §5's estimator, or ``energy`` for Eq. 12's.
        frequencies: In Hz, to stand in for the notes of one held chord. Each is a part.
        spacing: Metres between neighbouring microphones on a line. It bounds the delays, and turns
            them into directions.
        max_delay: Seconds that bound the delays if there is no spacing.
        share_residual: Whether each source also gets what the model leaves near its partials.
            Without it the stems are those of the paper, and equal ``forward``.
        hop: Seconds between the knots of the amplitude and the warp.
        partials: The most in a signature.
        max_glide: Cents per second by which a note's frequency may change.
        lead: Seconds by which a note may sound before its onset.
        release: Seconds by which a note may sound after its offset.

    Examples:
        >>> import torch
        >>> from torchphase.models import Periodic
        >>> phase = 2 * torch.pi * 220 * torch.arange(4000) / 8000
        >>> tone = torch.cos(phase) + 0.5 * torch.cos(2 * phase + 1)
        >>> stereo = torch.stack([tone[3:], 0.5 * tone[:-3]])
        >>> delay, gain = Periodic(frequencies=[220], spacing=0.2).fit(stereo, 8000).positions()
        >>> round(float(delay[0, 1]), 1), round(float(gain[0, 1]), 2)
        (3.0, 0.5)
    """

    def __init__(
        self,
        *,
        solver: str = "closed_form",
        iterations: int = 6,
        amplitude: str = "least_squares",
        frequencies: Sequence[float] | None = None,
        spacing: float | None = None,
        max_delay: float = 0.003,
        share_residual: bool = True,
        hop: float = 0.0025,
        partials: int = 128,
        max_glide: float = 6000.0,
        lead: float = 0.04,
        release: float = 0.1,
    ) -> None:
        super().__init__()
        check_choice("solver", solver, SOLVERS)
        check_number("iterations", iterations, 1, whole=True)
        check_choice("amplitude", amplitude, AMPLITUDES)
        if spacing is not None:
            check_number("spacing", spacing, 0.001, 30)
        check_number("max_delay", max_delay, 0, 0.1)
        check_choice("share_residual", share_residual, (True, False))
        check_number("hop", hop, 0.001, 0.04)
        check_number("partials", partials, 1, 1024, whole=True)
        check_number("max_glide", max_glide, 0, 100_000)
        check_number("lead", lead, 0, 1)
        check_number("release", release, 0, 5)
        self.solver, self.iterations, self.amplitude = solver, iterations, amplitude
        self.frequencies = None if frequencies is None else _checked_frequencies(frequencies)
        self.needs_notes = frequencies is None
        self.spacing, self.max_delay, self.hop, self.partials = spacing, max_delay, hop, partials
        self.share_residual = share_residual
        self.max_glide, self.lead, self.release = max_glide, lead, release
        self.constants = Constants(PeriodicConstants())

    def forward(self, fit: PeriodicFit) -> Tensor:
        """Each part's image (Eq. 4 and 5), ``[parts, channels, samples]``."""
        return fit.images(fit.sources())

    def cost(self, fit: PeriodicFit, audio: Tensor | None = None) -> Tensor:
        """Eq. 6: the energy that the model leaves of the recording, or of other ``audio``.

        With notes that may be absent, it is the mean over their being there or not.
        """
        left = (fit.audio if audio is None else audio) - self(fit).sum(0)
        doubts = (one.doubt() * fit.gain[one.voice.part].square().sum() for one in fit.tones)
        return left.square().sum() + (0 if fit.notes.confidence is None else sum(doubts))

    def step_sizes(self, fit: PeriodicFit) -> Moves:
        return step_sizes(fit)

    def moved(self, fit: PeriodicFit, moves: Moves) -> PeriodicFit:
        return moved(fit, moves, self._limit(fit.grid))

    def make_stems(self, fit: PeriodicFit) -> Tensor:
        if not self.share_residual:
            return self(fit)
        level, audio = peak_level(fit.audio), torch.atleast_2d(fit.audio)
        sources = fit.sources() / level
        left = (audio - audio.mean(1, keepdim=True)) / level - fit.images(sources).sum(0)
        return fit.images(with_shares(fit, sources, left, self.constants(level).reserve)) * level

    def make_separation(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> Separation:
        notes, voices = self._voices(audio, sample_rate, notes)
        if not voices:
            return nothing_separated(audio, notes)
        fit = self._solve(audio, notes, voices, progress)
        stems = self.stems(fit)
        residual = audio - stems.sum(0)
        with torch.no_grad():
            tables = panels.tables(fit, self.spacing)
            figures = panels.panels(fit, stems, residual, self.spacing)
        return Separation(
            stems=stems,
            residual=residual,
            parts=notes.parts,
            tables=tables,
            panels=figures,
            fit=fit,
        )

    def make_fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> PeriodicFit:
        notes, voices = self._voices(audio, sample_rate, notes or Notes.from_rows([]))
        if not voices:
            raise InputError("there are no notes to fit")
        return self._solve(audio, notes, voices, progress)

    def _voices(self, audio: Tensor, sample_rate: int, notes: Notes) -> tuple[Notes, list[Voice]]:
        if self.frequencies is not None:
            if notes.parts:
                log.warning("the list of frequencies is used, and the notes are not")
            notes = _held_chord(self.frequencies, audio.shape[-1] / sample_rate)
        grid = Grid(sample_rate, round(self.hop * sample_rate), audio.shape[-1])
        return notes, arrange(
            notes, grid, audio, partials=self.partials, lead=self.lead, release=self.release
        )

    def _solve(
        self, audio: Tensor, notes: Notes, voices: list[Voice], progress: Progress
    ) -> PeriodicFit:
        """The ``autograd`` solver starts from one sweep."""
        grid, level, closed_form = voices[0].grid, peak_level(audio), self.solver == "closed_form"
        scaled = audio / level
        scaled = scaled - scaled.mean(1, keepdim=True)
        fit = solve(
            scaled,
            notes,
            voices,
            self.iterations if closed_form else 1,
            self.constants(audio),
            by_energy=self.amplitude == "energy",
            limit=self._limit(grid),
            reach=self._reach(len(audio)),
            progress=progress if closed_form else no_progress,
        )
        tones = tuple(replace(one, amplitude=one.amplitude * level) for one in fit.tones)
        fit = replace(fit, tones=tones, audio=audio)
        if closed_form:
            return fit
        refuse_approximate(confidence=notes.confidence)
        fit = self.descend(fit, STEPS_PER_SWEEP * self.iterations, progress=progress)
        assert fit.costs is not None
        energy = (scaled.square().sum() + SILENCE) * level.double().square()
        return replace(fit, costs=(fit.costs[::STEPS_PER_SWEEP] / energy).to(audio))

    def _limit(self, grid: Grid) -> float:
        """α_max of Eq. 13."""
        return 2 ** (self.max_glide * grid.period / 1200) - 1

    def _reach(self, channels: int) -> float:
        """The longest delay between two channels, in seconds."""
        if self.spacing is None:
            return self.max_delay
        return SPACING_SLACK * (channels - 1) * self.spacing / panels.SPEED_OF_SOUND


def _checked_frequencies(frequencies: Sequence[float]) -> tuple[float, ...]:
    listed = isinstance(frequencies, Sequence) and not isinstance(frequencies, str)
    if not listed or not 1 <= len(frequencies) <= MAX_PARTS:
        raise InputError(
            f"frequencies must be a list of 1 to {MAX_PARTS} numbers in Hz, such as [82,92,116], "
            f"not {frequencies!r}"
        )
    for frequency in frequencies:
        check_number("each of the frequencies", frequency, *FREQUENCY_RANGE)
    return tuple(map(float, frequencies))


def _held_chord(frequencies: Sequence[float], duration: float) -> Notes:
    """One part for each frequency, named after it, with one note that lasts throughout."""
    names = [f"{frequency:g}Hz" for frequency in frequencies]
    names = [
        f"{name}-{names[:i].count(name) + 1}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]
    pitches = hz_to_midi(torch.tensor(frequencies, dtype=torch.float64, device="cpu")).tolist()
    return Notes.from_rows(
        (0.0, duration, pitch, name) for pitch, name in zip(pitches, names, strict=True)
    )
