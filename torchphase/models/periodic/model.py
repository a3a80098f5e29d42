"""Periodic source extraction with one or several microphones."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp import hz_to_midi
from torchphase.dsp.basics import peak_level
from torchphase.errors import InputError, check_choice, check_number
from torchphase.models.base import Model, Progress, nothing_separated
from torchphase.models.descent import SOLVERS
from torchphase.models.dictionary import Dictionary
from torchphase.models.periodic import findings
from torchphase.models.periodic.cancellation import cancel_successively
from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.periodic.gradient import descend_from
from torchphase.models.periodic.sharing import with_shares
from torchphase.models.periodic.start import first_tones
from torchphase.models.periodic.updates import SILENCE
from torchphase.models.periodic.voices import Grid, Voice, arrange
from torchphase.models.results import Separation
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

    >>> result = Periodic(frequencies=[82, 92, 116], spacing=0.2).separate(audio, 22050)
    >>> result.tables["directions"]["degrees"]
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

    def forward(self, fit: PeriodicFit) -> Tensor:
        """Each part's image (Eq. 4 and 5), ``[parts, channels, samples]``."""
        return fit.images(fit.sources())

    def cost(self, fit: PeriodicFit, audio: Tensor) -> Tensor:
        """Eq. 6: the energy that the model leaves of ``audio[channels, samples]``."""
        return (audio - self(fit).sum(0)).square().sum()

    def _separate(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> Separation:
        if self.frequencies is not None:
            if notes.parts:
                log.warning("the list of frequencies is used, and the notes are not")
            notes = _held_chord(self.frequencies, audio.shape[-1] / sample_rate)
        grid = Grid(sample_rate, round(self.hop * sample_rate), audio.shape[-1])
        voices = arrange(
            notes, grid, audio, partials=self.partials, lead=self.lead, release=self.release
        )
        if not voices:
            return nothing_separated(audio, notes)
        with torch.no_grad():
            level = peak_level(audio)
            scaled = audio.detach() / level
            scaled -= scaled.mean(1, keepdim=True)
            fit = self._solve(scaled, notes, voices, progress)
            sources = fit.sources()
            if self.share_residual:
                sources = with_shares(fit, sources, scaled - fit.images(sources).sum(0))
            stems = fit.images(sources).mul_(level)
        tones = tuple(replace(one, amplitude=one.amplitude * level) for one in fit.tones)
        fit, residual = replace(fit, tones=tones), audio - stems.sum(0)
        return Separation(
            stems=stems,
            residual=residual,
            parts=notes.parts,
            tables=findings.tables(fit, self.spacing),
            panels=findings.panels(fit, stems, residual.detach(), self.spacing),
            fit=fit,
        )

    def _solve(
        self, audio: Tensor, notes: Notes, voices: list[Voice], progress: Progress
    ) -> PeriodicFit:
        grid = voices[0].grid
        limit, stepped = 2 ** (self.max_glide * grid.period / 1200) - 1, self.amplitude == "energy"
        padded = pad(audio, (0, grid.padded - grid.length))
        tones, loudest = first_tones(padded, voices, len(notes.parts), limit)
        delay = audio.new_zeros(len(notes.parts), len(audio))
        gain = delay.scatter(1, loudest[:, None], 1.0)
        reach = self._reach(len(audio)) * grid.sample_rate
        fit = PeriodicFit(notes, grid, tuple(tones), delay, gain, reach)
        if self.solver == "closed_form":
            return cancel_successively(
                audio, fit, self.iterations, stepped=stepped, limit=limit, progress=progress
            )
        fit = cancel_successively(audio, fit, 0, stepped=stepped, limit=limit)
        fit = replace(fit, tones=tuple(replace(one, stepped=stepped) for one in fit.tones))
        energy = audio.square().sum() + SILENCE
        return descend_from(
            fit,
            lambda point: self.cost(point, audio) / energy,
            self.iterations,
            limit=limit,
            progress=progress,
        )

    def _reach(self, channels: int) -> float:
        """The longest delay between two channels, in seconds."""
        if self.spacing is None:
            return self.max_delay
        return SPACING_SLACK * (channels - 1) * self.spacing / findings.SPEED_OF_SOUND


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
