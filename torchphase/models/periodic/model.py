"""Periodic source extraction with one or several microphones."""

import logging
from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp import hz_to_midi
from torchphase.dsp.waveform import peak_level
from torchphase.errors import InputError, check_choice, check_number
from torchphase.gradients import refuse_approximate
from torchphase.models.base import SOLVERS, Model, nothing_separated
from torchphase.models.periodic import panels
from torchphase.models.periodic.constants import PeriodicConstants
from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.periodic.grid import Grid
from torchphase.models.periodic.moves import STEPS_PER_SWEEP, moved, step_sizes
from torchphase.models.periodic.scene import Scene
from torchphase.models.periodic.sharing import with_shares
from torchphase.models.periodic.solver import low_hop, solve
from torchphase.models.periodic.updates import SILENCE
from torchphase.models.periodic.voices import Score, Voice, arrange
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
        self.solver = solver
        self.iterations = iterations
        self.amplitude = amplitude
        self.frequencies = None if frequencies is None else _checked_frequencies(frequencies)
        self.needs_notes = frequencies is None
        self.spacing = spacing
        self.max_delay = max_delay
        self.share_residual = share_residual
        self.hop = hop
        self.partials = partials
        self.max_glide = max_glide
        self.lead = lead
        self.release = release
        self.constants = Constants(PeriodicConstants())
        # A shared pass calls no hook, so a subclass has to ask for it.
        self.shares_passes = self.shares_passes or type(self) is Periodic

    def forward(self, fit: PeriodicFit) -> Tensor:
        """Each part's image (Eq. 4 and 5), ``[parts, channels, samples]``."""
        return fit.images(fit.sources())

    def cost(self, fit: PeriodicFit, audio: Tensor | None = None) -> Tensor:
        """Eq. 6: the energy that the model leaves of the recording, or of other ``audio``.

        With notes that may be absent, it is the mean over their being there or not.
        """
        left = (fit.audio if audio is None else audio) - self(fit).sum(0)
        doubt = sum((one.doubt() * fit.gain[one.voice.part].square()).sum() for one in fit.tones)
        return left.square().sum() + doubt

    def step_sizes(self, fit: PeriodicFit) -> Moves:
        return step_sizes(fit)

    def moved(self, fit: PeriodicFit, moves: Moves) -> PeriodicFit:
        return moved(fit, moves, self._limit(fit.grid))

    def make_stems(self, fit: PeriodicFit) -> Tensor:
        if not self.share_residual:
            return self(fit)
        return self._stems_of(fit._scene(), torch.atleast_2d(fit.audio)[None])[:, 0]

    def make_separation(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> Separation:
        (notes,), voices = self._voices([audio], sample_rate, [notes])
        if not voices:
            return nothing_separated(audio, notes)
        fit = self._fit_of(audio, notes, voices, progress)
        assert fit.costs is not None
        stems = self.stems(fit)[:, None]
        (result,) = self._results(fit._scene(), fit.costs[:, None], audio[None], stems, [notes])
        return replace(result, fit=fit)

    def make_fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> PeriodicFit:
        (notes,), voices = self._voices([audio], sample_rate, [notes or Notes.from_rows([])])
        if not voices:
            raise InputError("there are no notes to fit")
        return self._fit_of(audio, notes, voices, progress)

    def _pass_kind(self, audio: Tensor, sample_rate: int, notes: Notes | None) -> Hashable:
        """Recordings with the same low band share passes of the closed form."""
        if self.solver != "closed_form":
            return None
        if self.frequencies is not None or notes is None:
            return self.frequencies
        return low_hop(notes, self._grid([audio], sample_rate))

    def _shared_pass(
        self,
        recordings: Sequence[Tensor],
        sample_rate: int,
        batch: Sequence[Notes],
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> list[Separation]:
        batch, voices = self._voices(recordings, sample_rate, batch)
        if not voices:
            return list(map(nothing_separated, recordings, batch))
        length = voices[0].grid.length
        audio = torch.stack([pad(own, (0, length - own.shape[1])) for own in recordings])
        scene, costs = self._solve(audio, batch, voices, self.iterations, progress)
        return self._results(scene, costs, audio, self._stems_of(scene, audio), batch)

    def _grid(self, recordings: Sequence[Tensor], sample_rate: int) -> Grid:
        lengths = tuple(audio.shape[-1] for audio in recordings)
        return Grid(sample_rate, round(self.hop * sample_rate), lengths, recordings[0].device)

    def _voices(
        self, recordings: Sequence[Tensor], sample_rate: int, batch: Sequence[Notes]
    ) -> tuple[Sequence[Notes], list[Voice]]:
        """The notes to fit, and the voices of those that sound."""
        grid = self._grid(recordings, sample_rate)
        if self.frequencies is not None:
            if any(notes.parts for notes in batch):
                log.warning("the list of frequencies is used, and the notes are not")
            batch = [_held_chord(self.frequencies, length / sample_rate) for length in grid.lengths]
        score = Score.of(batch, grid, self.lead, self.release)
        return batch, arrange(score, grid, self.partials, recordings[0])

    def _solve(
        self,
        audio: Tensor,
        batch: Sequence[Notes],
        voices: list[Voice],
        sweeps: int,
        progress: Progress,
    ) -> tuple[Scene, Tensor]:
        """Table 1 for ``audio[recordings, channels, samples]`` of any level."""
        grid = voices[0].grid
        level = peak_level(audio, (1, 2))
        scene, costs = solve(
            grid.centred(audio / level),
            batch,
            voices,
            sweeps,
            self.constants(audio),
            by_energy=self.amplitude == "energy",
            limit=self._limit(grid),
            reach=self._reach(audio.shape[1]),
            progress=progress,
        )
        tones = (
            replace(one, amplitude=one.amplitude * level.flatten()[one.voice.recording])
            for one in scene.tones
        )
        return replace(scene, tones=tuple(tones)), costs

    def _fit_of(
        self, audio: Tensor, notes: Notes, voices: list[Voice], progress: Progress
    ) -> PeriodicFit:
        """Of one recording. The ``autograd`` solver starts from one sweep."""
        closed_form = self.solver == "closed_form"
        sweeps = self.iterations if closed_form else 1
        told = progress if closed_form else no_progress
        scene, costs = self._solve(audio[None], [notes], voices, sweeps, told)
        place = scene.delay[:, 0], scene.gain[:, 0], scene.reach
        fit = PeriodicFit(notes, scene.grid, scene.tones, *place, audio=audio, costs=costs[:, 0])
        if closed_form:
            return fit
        refuse_approximate(confidence=notes.confidence)
        fit = self.descend(fit, STEPS_PER_SWEEP * self.iterations, progress=progress)
        assert fit.costs is not None
        level = peak_level(audio)
        energy = fit.grid.centred(audio[None] / level).square().sum() + SILENCE
        costs = fit.costs[::STEPS_PER_SWEEP] / (energy * level.double().square())
        return replace(fit, costs=costs.to(audio))

    def _stems_of(self, scene: Scene, audio: Tensor) -> Tensor:
        """``[parts, recordings, channels, samples]``."""
        if not self.share_residual:
            return scene.images(scene.sources())
        level = peak_level(audio, (1, 2))
        sources = scene.sources() / level[:, 0]
        left = scene.grid.centred(audio / level) - scene.images(sources).sum(0)
        sources = with_shares(scene, sources, left, self.constants(audio).reserve)
        return scene.images(sources) * level

    def _results(
        self, scene: Scene, costs: Tensor, audio: Tensor, stems: Tensor, batch: Sequence[Notes]
    ) -> list[Separation]:
        """Each recording's own parts and samples."""
        residual = audio - stems.sum(0)
        with torch.no_grad():
            described = panels.described(scene, batch, costs, stems, residual, self.spacing)
        results = []
        for index, (notes, length) in enumerate(zip(batch, scene.grid.lengths, strict=True)):
            if not len(described[index].tables["curves"]["time"]):  # none of its notes sounds
                results.append(nothing_separated(audio[index, :, :length], notes))
                continue
            results.append(
                Separation(
                    stems=stems[: len(notes.parts), index, :, :length],
                    residual=residual[index, :, :length],
                    parts=notes.parts,
                    tables=described[index].tables,
                    panels=described[index].panels,
                )
            )
        return results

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
