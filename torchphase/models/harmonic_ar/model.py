"""The model's settings and tasks."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp.pitch import yin
from torchphase.dsp.tuning import midi_to_hz, partial_ratios
from torchphase.dsp.waveform import checked_audio, downmix, peak_level
from torchphase.errors import InputError, check_choice, check_number
from torchphase.gradients import refuse_approximate
from torchphase.losses.likelihoods import (
    ARNoise,
    Gaussian,
    Likelihood,
    LogComplex,
    checked_likelihood,
)
from torchphase.models.base import SOLVERS, Model, required
from torchphase.models.harmonic_ar import panels, solver, updates
from torchphase.models.harmonic_ar.fit import HarmonicFit, alone, normalised
from torchphase.models.harmonic_ar.grid import LONGEST_BASIS, Grid, Packing, tied_basis
from torchphase.models.harmonic_ar.melody import Melody
from torchphase.models.harmonic_ar.noise import NoiseFilter
from torchphase.models.harmonic_ar.pitch_sampling import PITCHED, Sampler, cut_into_excerpts
from torchphase.models.harmonic_ar.prior import PriorConstants
from torchphase.models.harmonic_ar.sampler import PitchPosterior
from torchphase.models.harmonic_ar.tiles import Signals
from torchphase.models.harmonic_ar.tuning import Comb
from torchphase.models.passes import by_groups
from torchphase.models.results import Analysis, Panel, Separation, Table, cost_panels
from torchphase.optim.descent import Moves
from torchphase.optim.parameters import Constants, placed
from torchphase.priors.dictionary import Dictionary
from torchphase.progress import Progress, no_progress, part_of
from torchphase.score import Notes

HIGHEST = 0.48
"""Of the sample rate. A partial nearer to the Nyquist frequency would meet its own mirror image."""


class HarmonicAR(Model):
    """Partials whose amplitudes are sums of Hann bases, in autoregressive noise (Eq. 4.14, 4.9).

    Args:
        likelihood: `ARNoise` by default, whose filter is the fit's. Any other is that of the
            noise's excitation, and unless it is `Gaussian` is lowered by Adam.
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

    Examples:
        >>> import torch
        >>> from torchphase.models import HarmonicAR
        >>> phase = 2 * torch.pi * 220 * torch.arange(4000) / 8000
        >>> tone = torch.cos(phase) + 0.5 * torch.cos(2 * phase + 1)
        >>> fit = HarmonicAR().analyze(tone, 8000).fit
        >>> round(float(fit.note_f0[0]), 1), fit.intensity[10, :3].round(decimals=2)
        (220.0, tensor([1.0000, 0.5000, 0.0000]))
    """

    tasks = ("separate", "analyze")

    def __init__(
        self,
        *,
        likelihood: Likelihood | None = None,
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
        self.solver = solver
        self.iterations = iterations
        self.rounds = rounds
        self.partials = partials
        self.bandwidth = bandwidth
        self.order = order
        self.basis = basis
        self.periods = periods
        self.prior = prior
        self.pitch = pitch
        self.inharmonic = inharmonic
        self.lead = lead
        self.release = release
        self.f0 = f0
        self.fmin = fmin
        self.fmax = fmax
        self.scoring = scoring
        self.chains = chains
        self.steps = steps
        self.seed = seed
        self.likelihood = checked_likelihood(likelihood, ARNoise())
        if isinstance(likelihood, LogComplex):
            raise InputError(
                "the log_complex likelihood needs a spectrogram, and this model has none"
            )
        self.constants = Constants(PriorConstants())
        # A shared pass calls no hook, so a subclass has to ask for it.
        self.shares_passes = self.shares_passes or type(self) is HarmonicAR

    def forward(self, fit: HarmonicFit) -> Tensor:
        """Dθ of Eq. 4.6: all partials of all notes, ``[channels, samples]``."""
        return _synthesis(fit) * fit.level

    def cost(self, fit: HarmonicFit, audio: Tensor | None = None) -> Tensor:
        """The negative logarithm of Eq. 4.10 and of the prior, for the audio over ``fit.level``.

        It is differentiable in the fit's pitch, inharmonicity, amplitudes and noise.
        """
        target = _target_of(fit, fit.audio if audio is None else audio)
        return updates.cost_of(fit, target, self(fit) / fit.level, placed(self.likelihood, target))

    def posterior(self, fit: HarmonicFit, audio: Tensor) -> tuple[Tensor, Tensor]:
        """Eq. 4.12, exactly: the amplitudes' distribution, given the rest of the fit.

        Returns:
            The mean, shaped as ``fit.amplitude``, and the variance E|θ − μ|² as
            ``[slots, partials]``. Both are in units of ``fit.level``.
        """
        atoms = fit.atoms()
        noise = NoiseFilter(fit.coefficients, fit.grid)
        target = fit.grid.tiles.of([_target_of(fit, audio)])
        matrix = updates.normal_matrix(fit, atoms, noise)
        mean = updates.posterior_mean(fit, atoms, noise, target, matrix)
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

    def make_analysis(
        self, audio: Tensor, sample_rate: int, notes: Notes | None, progress: Progress
    ) -> Analysis:
        melody = None
        tables: dict[str, Table] = {}
        if notes is None:
            melody, tables = self._melody(audio, sample_rate, part_of(progress, 0, 0.3))
            notes = melody.notes
        notes.check_polyphony()
        fit = self._solve(audio, sample_rate, notes, melody, part_of(progress, 0.3, 1))
        tables["f0"] = panels.pitch_table(fit, melody)
        tables["intensities"] = panels.intensity_table(fit)
        tables["tuning"] = panels.tuning_table(fit)
        with torch.no_grad():
            mean = _synthesis(fit)
            figures = [
                *panels.density_maps(fit)[0],
                panels.pitch_panel(fit),
                *panels.close_ups(fit, normalised(audio), mean),
                *cost_panels(fit.costs),
            ]
        return Analysis(tables=tables, panels=figures, fit=fit)

    def make_fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> HarmonicFit:
        melody = None
        if notes is None:
            melody = self._melody(audio, sample_rate, no_progress)[0]
            notes = melody.notes
        return self._solve(audio, sample_rate, notes, melody, progress)

    def step_sizes(self, fit: HarmonicFit) -> Moves:
        return solver.step_sizes(fit)

    def moved(self, fit: HarmonicFit, moves: Moves) -> HarmonicFit:
        return solver.moved(fit, moves)

    def make_stems(self, fit: HarmonicFit) -> Tensor:
        return _stems(fit)[0]

    @torch.no_grad()
    def make_panels(self, fit: HarmonicFit) -> list[Panel]:
        return [*panels.density_maps(fit)[0], *cost_panels(fit.costs)]

    def _pass_kind(self, audio: Tensor, sample_rate: int, notes: Notes | None) -> Hashable:
        """The octave of the basis, since the longest basis of a pass sets the cost of all."""
        if self._by_gradient():
            return None
        return math.ceil(math.log2(self._basis_for(required(notes)) / LONGEST_BASIS))

    def _shared_pass(
        self,
        recordings: Sequence[Tensor],
        sample_rate: int,
        batch: Sequence[Notes],
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> list[Separation]:
        guess, target = self._guess(recordings, sample_rate, batch, None)
        excerpts = updates.excerpts(guess)
        if len(batch) > 1 and any(excerpts):
            return self._with_excerpts_alone(recordings, sample_rate, batch, excerpts, progress)
        fit = self._settled(guess, target, progress)
        assert fit.costs is not None
        with torch.no_grad():
            maps = panels.density_maps(fit)
        return [
            Separation(
                stems=stems,
                residual=recordings[index] - stems.sum(0),
                parts=batch[index].parts,
                panels=[*maps[index], *cost_panels(fit.costs[:, index])],
            )
            for index, stems in enumerate(_stems(fit))
        ]

    def _with_excerpts_alone(
        self,
        recordings: Sequence[Tensor],
        sample_rate: int,
        batch: Sequence[Notes],
        excerpts: list[bool],
        progress: Progress,
    ) -> list[Separation]:
        """The exact solver takes one at a time, and only the guess tells which ones need it."""

        def separate(group: list[int], told: Progress) -> list[Separation]:
            audio = [recordings[index] for index in group]
            notes = [batch[index] for index in group]
            return self._shared_pass(audio, sample_rate, notes, None, told)

        alone = [[index] for index, excerpt in enumerate(excerpts) if excerpt]
        longer = [index for index, excerpt in enumerate(excerpts) if not excerpt]
        return by_groups(separate, [*alone, longer] if longer else alone, progress)

    def _by_gradient(self) -> bool:
        gaussian = type(self.likelihood).forward in (ARNoise.forward, Gaussian.forward)
        return self.solver == "autograd" or not gaussian

    def _follows_track(self) -> bool:
        """Whether notes that the model finds start from the tracker's pitch at each knot."""
        return self.f0 == "yin" and self.pitch == "moving"

    def _basis_for(self, notes: Notes) -> float:
        return self.basis or tied_basis(notes, self.periods)

    def _melody(
        self, audio: Tensor, sample_rate: int, progress: Progress
    ) -> tuple[Melody, dict[str, Table]]:
        """The voice's notes, and what the sampler has to report."""
        signal = downmix(audio)
        duration = audio.shape[1] / sample_rate
        if not self._follows_track() and audio.requires_grad and torch.is_grad_enabled():
            raise InputError(
                f"{type(self).__name__} has no gradient to the audio through the notes that it "
                "finds. Give notes, or use f0='yin' with pitch='moving'"
            )
        if self.f0 == "yin":
            track = yin(signal, sample_rate, fmin=self.fmin, fmax=self.fmax)
            return Melody.of(track.time, track.frequency, track.voiced, duration), {}
        found = self.sample(signal, sample_rate, progress=progress)
        time = cut_into_excerpts(signal, sample_rate)[1]
        table = {"time": time, **{k: v for k, v in found._asdict().items() if k != "samples"}}
        return Melody.of(time, found.frequency, found.score > PITCHED, duration), {"sampler": table}

    def _solve(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes,
        melody: Melody | None,
        progress: Progress,
    ) -> HarmonicFit:
        guess, target = self._guess([audio], sample_rate, [notes], melody)
        fit = alone(self._settled(guess, target, progress))
        if not self._by_gradient():
            return fit
        refuse_approximate(confidence=notes.confidence)
        steps = solver.ADAM_STEPS * self.iterations
        return self.descend(fit, steps, progress=part_of(progress, 0.6, 1))

    def _settled(self, guess: HarmonicFit, target: Signals, progress: Progress) -> HarmonicFit:
        """The fit of a pass after all steps that have a closed form."""
        fit = solver.started(
            guess,
            target,
            max(self.rounds, self.solver == "autograd"),  # Adam cannot start from silence
            pitch=self.pitch,
            inharmonic=self.inharmonic,
            constants=self.constants(guess.audio) if self.prior == "learned" else None,
            progress=part_of(progress, 0, 0.6),
        )
        if self.solver == "autograd":
            return fit
        fit, costs = solver.alternated(fit, target, self.iterations, part_of(progress, 0.6, 1))
        return replace(fit, costs=costs)

    def _guess(
        self,
        recordings: Sequence[Tensor],
        sample_rate: int,
        batch: Sequence[Notes],
        melody: Melody | None,
    ) -> tuple[HarmonicFit, Signals]:
        """A silent fit whose frequencies lie within a lobe of the truth, and the y to be fitted."""
        like = recordings[0]
        levels = [peak_level(audio) for audio in recordings]
        signals = list(map(normalised, recordings, levels))
        bases = [self._basis_for(notes) for notes in batch]
        hops = [max(1, self.order, round(basis * sample_rate / 2)) for basis in bases]
        margins = [(self.lead + basis / 4, self.release + basis / 4) for basis in bases]
        grid = Grid(recordings, sample_rate, hops, batch, [(0, 0)] if melody else margins)

        tracked = melody if self._follows_track() else None
        written = midi_to_hz(grid.pitch).to(like.device)[grid.note]
        f0 = (tracked.at(grid.time) if tracked else written).to(like.dtype)
        stiffness = like.new_zeros(len(grid.pitch))
        top = min(self.bandwidth, HIGHEST * sample_rate)
        if self.pitch != "fixed" and len(f0):  # a choice among candidates, which has no gradient
            comb = Comb([downmix(signal.detach()) for signal in signals], grid, self.partials, top)
            f0, stiffness = comb.tuned_notes(f0, stiff=self.inharmonic)
            if self.pitch == "moving" and not tracked:
                f0 = comb.tuned_slots(f0, stiffness)
        wanted = f0[:, None] * partial_ratios(stiffness, self.partials)[grid.note] < top
        packing = Packing.of(grid, wanted)
        level = torch.stack(levels)
        fit = HarmonicFit.silent(like, grid, packing, level, f0, stiffness, self.order)
        return fit, grid.tiles.of(signals)


def _synthesis(fit: HarmonicFit) -> Tensor:
    """Dθ of Eq. 4.6 for one recording, in units of its level."""
    (tile,) = fit.atoms().synthesize(fit.amplitude)
    return tile[:, 0]


def _stems(fit: HarmonicFit) -> list[Tensor]:
    """``[parts, channels, samples]`` of each recording."""
    grid = fit.grid
    atoms = fit.atoms()
    parts = [len(notes.parts) for notes in grid.batch]
    amplitudes = (fit.amplitude * (grid.part == part)[:, None] for part in range(max(parts)))
    by_part = [list(grid.tiles.apart(atoms.synthesize(amplitude))) for amplitude in amplitudes]
    each = zip(zip(*by_part, strict=True), parts, fit.level.reshape(-1), strict=True)
    return [torch.stack(stems[:count]) * level for stems, count, level in each]


def _target_of(fit: HarmonicFit, audio: Tensor) -> Tensor:
    audio = torch.atleast_2d(audio)
    shape = (len(fit.amplitude), fit.grid.length)
    if audio.shape != shape:
        raise InputError(f"the fit is for audio of shape {list(shape)}, not {list(audio.shape)}")
    return normalised(audio, fit.level)
