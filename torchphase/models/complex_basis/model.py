"""The module that ties the signal model, its cost and its solvers together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchphase.dsp.phasors import power
from torchphase.errors import InputError, check_choice, check_number
from torchphase.losses.likelihoods import Gaussian, Likelihood, checked_likelihood
from torchphase.models.base import SOLVERS, Hide, Model, required
from torchphase.models.complex_basis import updates
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.models.complex_basis.bands import HOP, WINDOW, Bands, Transforms, window_scale
from torchphase.models.complex_basis.constants import SolverConstants
from torchphase.models.complex_basis.description import Description
from torchphase.models.complex_basis.fit import ComplexBasisFit
from torchphase.models.complex_basis.objective import (
    Objective,
    State,
    flattened,
    rotation,
)
from torchphase.models.complex_basis.panels import salience_panel
from torchphase.models.complex_basis.problem import Problem
from torchphase.models.complex_basis.solver import solve
from torchphase.models.complex_basis.start import initialise
from torchphase.models.complex_basis.stems import stems_of
from torchphase.models.results import Analysis, Separation, Table, Transcription, cost_panels
from torchphase.optim.descent import Moves
from torchphase.optim.parameters import Constants, placed
from torchphase.priors import PretrainedPrior, Prior, Series, StiffString
from torchphase.priors.dictionary import Dictionary, Templates
from torchphase.priors.pretrained import shipped
from torchphase.progress import Progress, no_progress
from torchphase.score import Notes
from torchphase.score.slots import Slots
from torchphase.transcription.polyphonic import transcribe
from torchphase.transcription.unwritten import unexplained_share, with_unwritten

ADAM_STEPS = 25
"""Steps of the ``autograd`` solver that count as one iteration."""

FEWEST_PARTIALS = 5
"""The fitted band widens until it holds this many partials of the highest note."""

BYPASSED = ("separate", "_separate", "_fit", "forward", "stems", "_stems", "_describe", "_panels")
"""A shared pass calls none of these, so a subclass that overrides one separates one at a time."""


class ComplexBasis(Model):
    """Eq. 8 of Kirchhoff, Badeau and Dixon (2014) for any number of simultaneous notes.

    Partial p of a note has the phase p·Θ(n) + Δφ_p, so its clean partials predict the phase of
    its buried ones, which can then be subtracted from a bin that two notes share.

    Args:
        likelihood: How far the recording is from the synthesis; `Gaussian` by default.
        prior: Gives the variances, stiffnesses and shares; `PretrainedPrior` by default.
        series: Where each note's partials lie; `StiffString` by default.
        solver: ``closed_form``, or ``autograd`` to continue from there by Adam on `cost`.
        iterations: Passes of the solver.
        window: Seconds of the Hann window.
        hop: Seconds from frame to frame.
        adaptive_window: Whether the default window and hop shrink for fast or high music, and grow
            for slow and low music. Other values are always taken as given.
        partials: The partials of each note that are fitted with their phase.
        bandwidth: Hz up to which they are fitted, at least. The rest is shared by magnitude.
        lead: Seconds by which a note may sound before its onset.
        release: Seconds by which a note may sound after its offset.
        unwritten: If more than this share of the power lies off the notes' partials, the rest is
            transcribed and fitted as one more part, which goes to the residual. 1 turns this off.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> result = ComplexBasis().separate(piece.audio, 8000, piece.notes)
        >>> result.parts, result.stems.shape
        (('soprano', 'alto', 'tenor', 'bass'), torch.Size([4, 1, 22607]))
        >>> result.fit.basis.shape  # notes, partials, channels
        torch.Size([12, 12, 1])
    """

    analyzes_notes = True

    def __init__(
        self,
        *,
        likelihood: Likelihood | None = None,
        prior: Prior | None = None,
        series: Series | None = None,
        solver: str = "closed_form",
        iterations: int = 5,
        window: float = WINDOW,
        hop: float = HOP,
        adaptive_window: bool = True,
        partials: int = 12,
        bandwidth: float = 4400.0,
        lead: float = 0.06,
        release: float = 0.12,
        unwritten: float = 0.12,
    ) -> None:
        super().__init__()
        check_choice("solver", solver, SOLVERS)
        check_number("iterations", iterations, 1, whole=True)
        check_number("window", window, 0.01, 0.5)
        check_number("hop", hop, window / 32, window / 2)
        check_choice("adaptive_window", adaptive_window, (True, False))
        check_number("unwritten", unwritten, 0, 1)
        check_number("partials", partials, 1, 128, whole=True)
        check_number("bandwidth", bandwidth, 500)
        check_number("lead", lead, 0, 1)
        check_number("release", release, 0, 5)
        self.solver, self.iterations, self.window, self.hop = solver, iterations, window, hop
        self.partials, self.bandwidth, self.lead, self.release = partials, bandwidth, lead, release
        self.adaptive_window, self.unwritten = adaptive_window, unwritten
        for part, kind in ((prior, Prior), (series, Series)):
            if part is not None and not isinstance(part, kind):
                name = kind.__name__
                raise InputError(f"{name.lower()} must be a torchphase.priors.{name}, not {part!r}")
        self.likelihood = checked_likelihood(likelihood, Gaussian())
        self.prior = PretrainedPrior() if prior is None else prior
        self.series = StiffString() if series is None else series
        self.constants = Constants(SolverConstants())
        if isinstance(self.prior, PretrainedPrior):
            self.constants.load_state_dict(shipped("constants."))

    def forward(self, fit: ComplexBasisFit) -> Tensor:
        """V̂ of Eq. 8 per part, ``[parts, channels, frames, bins]``. An unwritten part is last."""
        atoms = Atoms(fit.slots, fit.frequency / fit.stft.bin_width, fit.basis.shape[-1])
        return _by_part(atoms, fit.slots, fit.state()._replace(gain=fit.gain))

    def cost(self, fit: ComplexBasisFit) -> Tensor:
        """The likelihood's cost plus the prior's penalties, in nats per bin."""
        return self._objective(fit)(fit.state())[0] / fit.spectrogram.numel()

    def _objective(self, fit: ComplexBasisFit) -> Objective:
        observed, fundamental = fit.spectrogram / fit.level, fit.frequency / fit.stft.bin_width
        likelihood = placed(self.likelihood, fit.gain)
        return Objective(fit.slots, flattened(observed), fundamental, fit.prior, likelihood)

    def _held_out_cost(self, audio: Tensor, sample_rate: int, notes: Notes, hide: Hide) -> Tensor:
        fit = self._fit(audio, sample_rate, notes, None, no_progress, hide)
        whole = fit.bands.band[0]
        objective = self._objective(replace(fit, spectrogram=whole * fit.level))
        hidden = flattened(hide(whole, fit.stft))
        total = objective.data_cost(objective.mean(fit.state()), hidden)[0]
        return total / hidden.sum().clamp(min=1)

    def _step_sizes(self, fit: ComplexBasisFit) -> Moves:
        return updates.step_sizes(self._objective(fit), fit.state(), self.constants(fit.gain))

    def _moved(self, fit: ComplexBasisFit, moves: Moves) -> ComplexBasisFit:
        """A move of the gauge turns Θ one way and the partials the other, which leaves V̂."""
        slots, basis = fit.slots, fit.basis + moves["basis"]
        shared = slots.expand(basis)
        partials = (shared + fit.drift + moves["drift"]) * rotation(slots, -moves["gauge"])
        gain = (fit.gain + fit.level * moves["gain"]).abs()
        phase = fit.phase + moves["phase"] + moves["gauge"]
        return replace(fit, gain=gain, phase=phase, basis=basis, drift=partials - shared)

    def _stems(self, fit: ComplexBasisFit) -> Tensor:
        means, prior = self(replace(fit, gain=fit.gain / fit.level)), placed(self.prior, fit.gain)
        stems = stems_of(fit.bands, means, fit.factors, prior, [len(means)], len(fit.notes.parts))
        return stems[:, 0]

    def _describe(self, fit: ComplexBasisFit) -> dict[str, Table]:
        return Description(fit.bands, fit.slots, fit.state(), fit.frequency, [fit.notes]).tables(0)

    def _analyze(
        self, audio: Tensor, sample_rate: int, notes: Notes | None, progress: Progress
    ) -> Analysis:
        if notes is None:
            notes = self._transcribe(audio, sample_rate, None, no_progress).notes
        if not len(notes):
            return Analysis()
        fit = self._fit(audio, sample_rate, notes, None, progress)
        tables = {name: table for name, table in self._describe(fit).items() if name != "stems"}
        return Analysis(tables=tables, panels=self._panels(fit), fit=fit)

    def _transcribe(
        self, audio: Tensor, sample_rate: int, dictionary: Dictionary | None, progress: Progress
    ) -> Transcription:
        found = transcribe(audio, sample_rate, dictionary, progress)
        return Transcription(
            notes=found.notes, panels=[salience_panel(found)], fit=found.candidates
        )

    def _measure(
        self, audio: Tensor, sample_rate: int, notes: Notes, dictionary: Dictionary | None
    ) -> Templates:
        if not len(notes):
            empty = audio.new_zeros(0, self.partials)
            return Templates(notes, empty + 0j, empty)
        fit = self._fit(audio, sample_rate, notes, dictionary, no_progress)
        loudest = power(fit.basis).sum(1).argmax(1)
        basis = fit.basis.take_along_dim(loudest[:, None, None], 2)[..., 0]
        sounding = fit.slots.mean(fit.gain / fit.level, fit.slots.inside) > 0.01
        return Templates(notes, basis[: len(notes)], (fit.trust * sounding[:, None])[: len(notes)])

    def _fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        progress: Progress,
        hide: Hide | None = None,
    ) -> ComplexBasisFit:
        notes = required(notes)
        problem = self._problem(
            [audio], self._transforms(sample_rate, notes), [notes], dictionary, hide
        )
        by_gradient = not hide and self._by_gradient()  # `cost` takes hidden bins for silence
        told, bands, start = no_progress if by_gradient else progress, problem.bands, problem.start
        state, objective, costs = solve(problem, self.constants(audio), self.iterations, told)
        basis = start.slots.mean(state.partials, state.gain.square())
        fit = ComplexBasisFit(
            audio=audio,
            notes=notes,
            costs=costs[:, 0],
            gain=state.gain * bands.level,
            phase=state.phase,
            frequency=objective.fundamental * bands.short.bin_width,
            basis=basis,
            drift=state.partials - start.slots.expand(basis),
            spectrogram=problem.spectrogram[0] * bands.level,
            level=bands.level[0],
            prior=objective.prior,
            slots=start.slots,
            trust=start.trust,
            bands=bands,
            factors=start.factors,
        )
        if not by_gradient:
            return fit
        lowered = self.descend(fit, ADAM_STEPS * self.iterations, progress=progress)
        return replace(lowered, costs=lowered.costs[::ADAM_STEPS])

    def _by_gradient(self) -> bool:
        return self.solver == "autograd" or not self.likelihood.reweightable

    def _batch_key(self, sample_rate: int, notes: Notes) -> Transforms | None:
        own = all(getattr(type(self), hook) is getattr(ComplexBasis, hook) for hook in BYPASSED)
        together = own and len(notes) and not self._by_gradient()
        return self._transforms(sample_rate, notes) if together else None

    def _separate_batch(
        self,
        recordings: Sequence[Tensor],
        key: Transforms,
        batch: Sequence[Notes],
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> list[Separation]:
        problem = self._problem(recordings, key, batch, dictionary)
        constants = self.constants(recordings[0])
        state, objective, costs = solve(problem, constants, self.iterations, progress)
        bands = problem.bands
        slots = objective.slots
        parts = max(len(notes.parts) for notes in batch)
        means, prior = _by_part(objective.atoms, slots, state), placed(self.prior, state.gain)
        stems = stems_of(bands, means, problem.start.factors, prior, problem.planes, parts)
        found = Description(bands, slots, state, objective.fundamental * key.short.bin_width, batch)
        results = []
        for index, (audio, notes) in enumerate(zip(recordings, batch, strict=True)):
            own = stems[: len(notes.parts), index, :, : audio.shape[-1]]
            results.append(
                Separation(
                    stems=own,
                    residual=audio - own.sum(0),
                    parts=notes.parts,
                    panels=cost_panels(costs[:, index]),
                    describe=partial(found.tables, index),
                )
            )
        return results

    def _transforms(self, sample_rate: int, notes: Notes) -> Transforms:
        adaptive = self.adaptive_window and (self.window, self.hop) == (WINDOW, HOP)
        scale, highest = window_scale(notes) if adaptive else 1.0, max(notes.pitch.tolist())
        bandwidth = max(self.bandwidth, FEWEST_PARTIALS * 440 * 2 ** ((highest - 69) / 12))
        return Transforms.of(sample_rate, scale * self.window, scale * self.hop, bandwidth)

    def _problem(
        self,
        recordings: Sequence[Tensor],
        transforms: Transforms,
        batch: Sequence[Notes],
        dictionary: Dictionary | None,
        hide: Hide | None = None,
    ) -> Problem:
        bands, like, batch = Bands(recordings, transforms), recordings[0], list(batch)
        if self.unwritten < 1:
            shares = unexplained_share(bands.spectrogram, bands.full, batch).tolist()
            for index in (index for index, share in enumerate(shares) if share > self.unwritten):
                band = bands.audio[index, :, : bands.band_lengths[index]]
                batch[index] = with_unwritten(band, round(bands.short.sample_rate), batch[index])
        slots = Slots(
            batch, bands.band_lengths, bands.short, like, self.partials, (self.lead, self.release)
        )
        spectrogram, seen = bands.band, None
        if hide:
            seen = ~hide(spectrogram, bands.short)
            spectrogram = spectrogram * seen
        elif bands.band_ends is not None:
            live = bands.short.live(bands.band_ends, spectrogram.shape[2])
            seen = live[..., None].expand(spectrogram.shape)
        start = initialise(slots, spectrogram, placed(self.series, like), self.constants(like))
        known, notes = None, slots.notes
        if dictionary is not None:
            known = dictionary.lookup(
                notes.parts, notes.part, notes.pitch, partials=self.partials
            ).to(like)
        likelihood = placed(self.likelihood, like) if self.likelihood.reweightable else Gaussian()
        planes, prior = [len(notes.parts) for notes in batch], placed(self.prior, like)
        return Problem(bands, spectrogram, seen, planes, start, known, prior, likelihood)


def _by_part(atoms: Atoms, slots: Slots, state: State) -> Tensor:
    means = atoms.place_by_part(state.activation() * state.partials)
    return means.mT.unflatten(-1, (slots.frames, -1))
