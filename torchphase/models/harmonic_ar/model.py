"""The model's settings and tasks."""

from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp.basics import downmix, midi_to_hz
from torchphase.dsp.pitch import yin
from torchphase.errors import InputError, check_choice, check_number
from torchphase.models.base import Model, Progress, checked_audio, nothing_separated
from torchphase.models.descent import SOLVERS
from torchphase.models.dictionary import Dictionary
from torchphase.models.harmonic_ar import describing, solving, updates
from torchphase.models.harmonic_ar.finding import PITCHED, Sampler, cut_into_excerpts
from torchphase.models.harmonic_ar.fit import HarmonicFit, normalised, partial_ratios
from torchphase.models.harmonic_ar.grid import Grid, Packing, tied_basis
from torchphase.models.harmonic_ar.melody import Melody
from torchphase.models.harmonic_ar.sampler import PitchPosterior
from torchphase.models.harmonic_ar.tuning import Comb
from torchphase.models.results import Analysis, Separation, Table, cost_panel
from torchphase.score import Notes

HIGHEST = 0.48
"""Of the sample rate. A partial nearer to the Nyquist frequency would meet its own mirror image."""


class HarmonicAR(Model):
    """Partials whose amplitudes are sums of Hann bases, in autoregressive noise (Eq. 4.14, 4.9).

    Args:
        solver: ``closed_form`` or ``autograd``.
        iterations: Alternations of least squares and Yule-Walker, or 20 steps of Adam each.
        rounds: Passes before the solver, which settle the pitch, inharmonicity and prior.
        partials: N, per note.
        bandwidth: Hz above which no partial is fitted.
        order: M of the noise.
        basis: Seconds of a Hann basis, or None to tie it to the notes' periods.
        periods: A tied basis lasts this many times the summed periods of simultaneous notes.
        prior: On the amplitudes: ``learned`` from the recording, or ``flat`` as in the thesis.
        pitch: ``moving`` within a note, ``steady`` but fitted, or ``fixed`` as found or given.
        inharmonic: Whether to fit each note's inharmonicity, unless the pitch is fixed.
        lead: Seconds by which a given note may sound before its onset.
        release: Seconds by which it may sound after its offset.
        f0: How to find the pitch when no notes are given: ``yin`` or ``mcmc``.
        fmin: The lowest pitch sought, in Hz.
        fmax: The highest.
        scoring: The sampler's: ``marginal``, or ``thesis`` for Eq. 4.18 as printed.
        chains: Of the sampler.
        steps: Of each chain.
        seed: Of the sampler.

    >>> fit = HarmonicAR().analyze(audio, 44100).fit
    >>> fit.intensity, fit.note_f0, fit.inharmonicity
    """

    def __init__(
        self,
        *,
        solver: str = "closed_form",
        iterations: int = 2,
        rounds: int = 3,
        partials: int = 20,
        bandwidth: float = 10000.0,
        order: int = 12,
        basis: float | None = None,
        periods: float = 6.0,
        prior: str = "learned",
        pitch: str = "moving",
        inharmonic: bool = True,
        lead: float = 0.02,
        release: float = 0.06,
        f0: str = "yin",
        fmin: float = 40.0,
        fmax: float = 2100.0,
        scoring: str = "marginal",
        chains: int = 32,
        steps: int = 60,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_choice("solver", solver, SOLVERS)
        check_number("iterations", iterations, 1, whole=True)
        check_number("rounds", rounds, 0, whole=True)
        check_number("partials", partials, 1, 100, whole=True)
        check_number("bandwidth", bandwidth, 100)
        check_number("order", order, 0, 64, whole=True)
        if basis is not None:
            check_number("basis", basis, 0.002, 1)
        check_number("periods", periods, 2, 100)
        check_choice("prior", prior, ("learned", "flat"))
        check_choice("pitch", pitch, ("moving", "steady", "fixed"))
        check_choice("inharmonic", inharmonic, (True, False))
        check_number("lead", lead, 0, 1)
        check_number("release", release, 0, 5)
        check_choice("f0", f0, ("yin", "mcmc"))
        check_number("fmin", fmin, 10, 10_000)
        check_number("fmax", fmax, 1.05 * fmin, 12_000)
        check_choice("scoring", scoring, ("marginal", "thesis"))
        check_number("chains", chains, 1, 1024, whole=True)
        check_number("steps", steps, 2, 10_000, whole=True)
        check_number("seed", seed, 0, 2**62, whole=True)
        self.solver, self.iterations, self.rounds = solver, iterations, rounds
        self.partials, self.bandwidth, self.order = partials, bandwidth, order
        self.basis, self.periods, self.prior = basis, periods, prior
        self.pitch, self.inharmonic, self.lead, self.release = pitch, inharmonic, lead, release
        self.f0, self.fmin, self.fmax = f0, fmin, fmax
        self.scoring, self.chains, self.steps, self.seed = scoring, chains, steps, seed

    def forward(self, fit: HarmonicFit) -> Tensor:
        """Dθ of Eq. 4.6: all partials of all notes, ``[channels, samples]``."""
        return updates.synthesis(fit, fit.atoms()) * fit.level

    def cost(self, fit: HarmonicFit, audio: Tensor) -> Tensor:
        """The negative logarithm of Eq. 4.10 and of the prior, for the audio over ``fit.level``.

        It is differentiable in the fit's pitch, inharmonicity, amplitudes and noise.
        """
        return updates.cost_of(fit, _target_of(fit, audio), updates.synthesis(fit, fit.atoms()))

    @torch.no_grad()
    def posterior(self, fit: HarmonicFit, audio: Tensor) -> tuple[Tensor, Tensor]:
        """Eq. 4.12, exactly: the amplitudes' distribution, given the rest of the fit.

        Returns:
            The mean, shaped as ``fit.amplitude``, and the variance E|θ − μ|² as
            ``[slots, partials]``. Both are in units of ``fit.level``.
        """
        atoms, target = fit.atoms(), _target_of(fit, audio)
        matrix = updates.normal_matrix(fit, atoms)
        mean = updates.posterior_mean(fit, atoms, target, matrix)
        return mean, updates.posterior_variance(fit, matrix)

    @torch.no_grad()
    def sample(
        self, audio: Tensor, sample_rate: int, *, progress: Progress | None = None
    ) -> PitchPosterior:
        """The posterior of one voice's pitch in consecutive excerpts of about 75 ms."""
        signal = normalised(downmix(checked_audio(audio, sample_rate)))
        if len(signal) * self.fmax < 2 * sample_rate or len(signal) < 8:
            raise InputError(f"{len(signal)} samples are too few to find a pitch by sampling")
        if self.fmin >= sample_rate / 3:
            raise InputError(f"fmin of {self.fmin:g} Hz is too high for a rate of {sample_rate} Hz")
        sampler = Sampler(
            self.scoring,
            self.chains,
            self.steps,
            self.seed,
            self.fmin,
            self.fmax,
            self.basis,
            self.partials,
            self.order,
        )
        return sampler(cut_into_excerpts(signal, sample_rate)[0], sample_rate, progress)

    @torch.no_grad()
    def _analyze(
        self, audio: Tensor, sample_rate: int, notes: Notes | None, progress: Progress
    ) -> Analysis:
        melody = None
        tables: dict[str, Table] = {}
        if notes is None:
            melody, tables = self._melody(audio, sample_rate, _part_of(progress, 0, 0.3))
            notes = melody.notes
        notes.check_polyphony()
        fit, costs = self._fit(audio, sample_rate, notes, melody, _part_of(progress, 0.3, 1))
        tables["f0"] = describing.pitch_table(fit, melody)
        tables["intensities"] = describing.intensity_table(fit)
        tables["tuning"] = describing.tuning_table(fit)
        mean = updates.synthesis(fit, fit.atoms())
        panels = [
            *describing.density_maps(fit),
            describing.pitch_panel(fit),
            *describing.close_ups(fit, normalised(audio), mean),
            cost_panel(costs),
        ]
        return Analysis(tables=tables, panels=panels, fit=fit)

    @torch.no_grad()
    def _separate(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> Separation:
        if not len(notes):
            return nothing_separated(audio, notes)
        fit, costs = self._fit(audio, sample_rate, notes, None, progress)
        atoms, part = fit.atoms(), notes.part.to(audio.device)[fit.grid.note, None]
        stems = audio.new_empty(len(notes.parts), *audio.shape)
        for index, stem in enumerate(stems):
            alone = replace(fit, amplitude=fit.amplitude * (part == index))
            torch.mul(updates.synthesis(alone, atoms), fit.level, out=stem)
        panels = [*describing.density_maps(fit), cost_panel(costs)]
        return Separation(
            stems=stems, residual=audio - stems.sum(0), parts=notes.parts, panels=panels, fit=fit
        )

    def _melody(
        self, audio: Tensor, sample_rate: int, progress: Progress
    ) -> tuple[Melody, dict[str, Table]]:
        """The voice's notes, and what the sampler has to report."""
        signal, duration = downmix(audio), audio.shape[1] / sample_rate
        if self.f0 == "yin":
            track = yin(signal, sample_rate, fmin=self.fmin, fmax=self.fmax)
            return Melody.of(track.time, track.frequency, track.voiced, duration), {}
        found = self.sample(signal, sample_rate, progress=progress)
        time = cut_into_excerpts(signal, sample_rate)[1]
        table = {"time": time, **{k: v for k, v in found._asdict().items() if k != "samples"}}
        return Melody.of(time, found.frequency, found.score > PITCHED, duration), {"sampler": table}

    def _fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes,
        melody: Melody | None,
        progress: Progress,
    ) -> tuple[HarmonicFit, Tensor]:
        target = normalised(audio)
        fit = solving.started(
            self._guess(audio, sample_rate, notes, melody),
            target,
            max(self.rounds, self.solver == "autograd"),  # Adam cannot start from silence
            pitch=self.pitch,
            inharmonic=self.inharmonic,
            learn_prior=self.prior == "learned",
            progress=_part_of(progress, 0, 0.6),
        )
        solve = solving.alternated if self.solver == "closed_form" else solving.descended
        return solve(fit, target, self.iterations, _part_of(progress, 0.6, 1))

    def _guess(
        self, audio: Tensor, sample_rate: int, notes: Notes, melody: Melody | None
    ) -> HarmonicFit:
        """A silent fit whose frequencies lie within a lobe of the truth."""
        basis = self.basis or tied_basis(notes, self.periods)
        hop = max(1, self.order, round(basis * sample_rate / 2))
        margins = (0.0, 0.0) if melody else (self.lead + basis / 4, self.release + basis / 4)
        grid = Grid.of(audio, sample_rate, hop, notes, *margins)
        tracked = melody if self.f0 == "yin" and self.pitch == "moving" else None
        written = midi_to_hz(notes.pitch).to(audio.device)[grid.note]
        f0 = (tracked.at(grid.time) if tracked else written).to(audio.dtype)
        stiffness = audio.new_zeros(len(notes))
        top = min(self.bandwidth, HIGHEST * sample_rate)
        if self.pitch != "fixed" and len(f0):
            comb = Comb(normalised(downmix(audio)), grid, self.partials, top)
            f0, stiffness = comb.tuned_notes(f0, stiff=self.inharmonic)
            if self.pitch == "moving" and not tracked:
                f0 = comb.tuned_slots(f0, stiffness)
        wanted = f0[:, None] * partial_ratios(stiffness, self.partials)[grid.note] < top
        return HarmonicFit.silent(audio, grid, Packing.of(grid, wanted), f0, stiffness, self.order)


def _target_of(fit: HarmonicFit, audio: Tensor) -> Tensor:
    audio, shape = torch.atleast_2d(audio), (len(fit.amplitude), fit.grid.length)
    if audio.shape != shape:
        raise InputError(f"the fit is for audio of shape {list(shape)}, not {list(audio.shape)}")
    return normalised(audio, fit.level)


def _part_of(progress: Progress, start: float, end: float) -> Progress:
    return lambda share: progress(start + share * (end - start))
