"""The module that ties the signal model, its cost and its solvers together."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchphase.dsp.phasors import power
from torchphase.errors import InputError, check_choice, check_number
from torchphase.gradients import refuse_approximate
from torchphase.losses.likelihoods import Gaussian, Likelihood, checked_likelihood
from torchphase.models.base import SOLVERS, Hide, Model, are_built_in, required
from torchphase.models.complex_basis import rendering, updates
from torchphase.models.complex_basis.bands import HOP, WINDOW
from torchphase.models.complex_basis.components import Component, named_components
from torchphase.models.complex_basis.constants import SolverConstants
from torchphase.models.complex_basis.cues import Cues
from torchphase.models.complex_basis.description import Description
from torchphase.models.complex_basis.edits import Edit, indices
from torchphase.models.complex_basis.fit import ComplexBasisFit
from torchphase.models.complex_basis.lanes import Lanes
from torchphase.models.complex_basis.mixture import ADAM_STEPS, Mixture, moved
from torchphase.models.complex_basis.objective import Objective
from torchphase.models.complex_basis.panels import roll_panels
from torchphase.models.complex_basis.partials import Partials, rotation
from torchphase.models.complex_basis.passes import bytes_per_second, shared_pass
from torchphase.models.complex_basis.setup import problem_of, transforms_for
from torchphase.models.complex_basis.solver import solve
from torchphase.models.complex_basis.start import Initialiser
from torchphase.models.complex_basis.stems import Sharing
from torchphase.models.results import Analysis, Table, Transcription
from torchphase.optim.descent import Moves
from torchphase.optim.parameters import Constants, placed
from torchphase.optim.precision import full_precision
from torchphase.priors import PretrainedPrior, Prior, Series, StiffString
from torchphase.priors.dictionary import Dictionary, Templates
from torchphase.priors.pretrained import shipped
from torchphase.progress import Progress, no_progress
from torchphase.score import Notes
from torchphase.transcription import PretrainedTranscriber, Transcriber
from torchphase.transcription.hearing import heard


class ComplexBasis(Model):
    """Eq. 8 of Kirchhoff, Badeau and Dixon (2014) for any number of simultaneous notes.

    Partial p of a note has the phase p·Θ(n) + Δφ_p, so its clean partials predict the phase of
    its buried ones, which can then be subtracted from a bin that two notes share.

    Args:
        likelihood: How far the recording is from the synthesis; `Gaussian` by default.
        prior: Gives the variances, stiffnesses and shares; `PretrainedPrior` by default.
        series: Where each note's partials lie; `StiffString` by default.
        components: Terms of the signal model beside Eq. 8, as a list or by name.
        initialiser: Starts Eq. 8; `Initialiser` by default.
        transcriber: Finds the notes where none are given. By default the model borrows the shipped
            one, whose weights are then not among its parameters.
        solver: ``closed_form``, or ``autograd`` to continue from there by Adam on `cost`.
        iterations: Passes of the solver.
        window: Seconds of the Hann window.
        hop: Seconds from frame to frame.
        adaptive_window: Whether the default window and hop shrink for fast or high music, and grow
            for slow and low music. Other values are always taken as given.
        partials: The partials of each note that are fitted with their phase.
        bandwidth: Hz up to which they are fitted, at least. The rest is shared by magnitude.
        lead: Seconds by which a note may sound before its onset.
        release: Seconds by which a note may sound after its offset. The shipped prior follows
            its tail for three quarters as long again.
        unwritten: If more than this share of the power lies off the notes' partials, the rest is
            transcribed and fitted as further parts, which go to the residual. 1 turns this off.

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

    tasks = ("separate", "analyze", "transcribe", "measure")
    analyzes_notes = True
    transcriber: Transcriber

    def __init__(
        self,
        *,
        likelihood: Likelihood | None = None,
        prior: Prior | None = None,
        series: Series | None = None,
        components: Sequence[Component] | Mapping[str, Component] | Component | None = None,
        initialiser: Initialiser | None = None,
        transcriber: Transcriber | None = None,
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
        self.solver = solver
        self.iterations = iterations
        self.window = window
        self.hop = hop
        self.partials = partials
        self.bandwidth = bandwidth
        self.lead = lead
        self.release = release
        self.adaptive_window = adaptive_window
        self.unwritten = unwritten
        for part, kind, home in (
            (prior, Prior, "priors"),
            (series, Series, "priors"),
            (initialiser, Initialiser, "models"),
            (transcriber, Transcriber, "transcription"),
        ):
            if part is not None and not isinstance(part, kind):
                name = kind.__name__
                raise InputError(f"{name.lower()} must be a torchphase.{home}.{name}, not {part!r}")
        self.likelihood = checked_likelihood(likelihood, Gaussian())
        self.prior = PretrainedPrior() if prior is None else prior
        self.series = StiffString() if series is None else series
        self.constants = Constants(SolverConstants())
        if isinstance(self.prior, PretrainedPrior):
            self.constants.load_state_dict(shipped("constants."))
        self.components = nn.ModuleDict(_with_partials(named_components(components)))
        self.initialiser = Initialiser() if initialiser is None else initialiser
        if transcriber is not None:
            self.transcriber = transcriber
        # A shared pass calls no hook, so a subclass has to ask for it.
        self.shares_passes = self.shares_passes or type(self) is ComplexBasis

    def __getattr__(self, name: str) -> Any:
        """The shipped transcriber is loaded on first use, and is no child unless it is assigned."""
        if name != "transcriber" or name in self._modules:
            return super().__getattr__(name)
        with torch.inference_mode(False):
            vars(self)[name] = PretrainedTranscriber()
        return vars(self)[name]

    def forward(self, fit: ComplexBasisFit) -> Tensor:
        """The components' sum, ``[parts, channels, frames, bins]``. Unwritten parts are last."""
        mixture = self.mixture(fit.gain)
        unknowns = {mixture.first: fit.partials(), **fit.unknowns}
        return fit.level * mixture.sound(fit.scene(), unknowns)

    def cost(self, fit: ComplexBasisFit) -> Tensor:
        """The likelihood's cost of `forward` plus the components' own, in nats per bin."""
        objective = self._objective(fit)
        mixture = self.mixture(fit.gain)
        total = objective.data_cost(self(fit).sum(0) / fit.level, None)
        total = total + mixture.cost(fit.scene(), {mixture.first: fit.partials(), **fit.unknowns})
        if fit.slots.presence is not None:
            total = total + objective.doubt_cost(fit.state())
        return total[0] / fit.spectrogram.numel()

    def held_out_cost(self, audio: Tensor, sample_rate: int, notes: Notes, hide: Hide) -> Tensor:
        """The mean cost of the bins that ``hide`` picks, under a fit that has not seen them."""
        fit = self.make_fit(audio, sample_rate, notes, None, no_progress, hide)
        whole = fit.bands.band[0]
        objective = self._objective(replace(fit, spectrogram=whole * fit.level))
        hidden = hide(whole, fit.stft)
        total = objective.data_cost(self(fit).sum(0) / fit.level, hidden)[0]
        return total / hidden.sum().clamp(min=1)

    def step_sizes(self, fit: ComplexBasisFit) -> Moves:
        sizes = updates.step_sizes(self._objective(fit), fit.state(), self.constants(fit.gain))
        return sizes | self.mixture(fit.gain).step_sizes(fit.scene(), fit.unknowns)

    def moved(self, fit: ComplexBasisFit, moves: Moves) -> ComplexBasisFit:
        """A move of the gauge turns Θ one way and the partials the other, which leaves V̂."""
        slots = fit.slots
        basis = fit.basis + moves["basis"]
        shared = slots.expand(basis)
        partials = (shared + fit.drift + moves["drift"]) * rotation(slots, -moves["gauge"])
        return replace(
            fit,
            gain=(fit.gain + fit.level * moves["gain"]).abs(),
            phase=fit.phase + moves["phase"] + moves["gauge"],
            basis=basis,
            drift=partials - shared,
            unknowns=moved(fit.unknowns, moves),
        ).as_solved()

    @full_precision
    def render(self, fit: ComplexBasisFit) -> Tensor:
        """Each part's audio as edited, and last the residual: ``[parts + 1, *audio.shape]``.

        Their sum is the recording with the edits. Those are the calls of `ComplexBasisFit`, and
        any change by hand to a whole note's ``gain`` or ``frequency``.

        Examples:
            >>> from torchphase import ComplexBasis
            >>> from torchphase.data import Synthetic
            >>> piece, model = Synthetic(1, chords=3, sample_rate=8000)[0], ComplexBasis()
            >>> fit = model.fit(piece.audio, 8000, piece.notes)
            >>> model.render(fit.muted(0).transposed(1, 2)).shape
            torch.Size([5, 1, 22607])
        """
        solved, edits = rendering.unedited(fit)
        stems = self.make_stems(solved)
        residual = fit.audio.reshape(stems.shape[1:]) - stems.sum(0)
        tracks = torch.cat([rendering.rendered(solved, stems, edits), residual[None]])
        return tracks.view(-1, *fit.audio.shape)

    @full_precision
    def render_note(self, fit: ComplexBasisFit, note: int) -> Tensor:
        """One note's audio as edited, with its share of the leftover, in the shape of the audio."""
        (index,) = indices(note, len(fit.notes))
        solved, edits = rendering.unedited(fit)
        part = int(fit.notes.part[index])
        rate = fit.bands.full.sample_rate
        own = rendering.Division(solved, part, self.make_stems(solved)[part]).note(index)
        edited = rendering.changed(solved, index, edits.get(index, Edit()), *own, rate)
        return rendering.placed_in(fit.audio.shape[-1], *edited).view(fit.audio.shape)

    _problem = problem_of

    def make_stems(self, fit: ComplexBasisFit) -> Tensor:
        lanes = Lanes(fit.slots, fit.factors, [fit.slots.planes])
        if self._packs_parts():
            lanes = lanes.packed()
        gain = fit.gain if fit.solved is None else fit.solved[0]
        cues = Cues(partial(self._objective, fit), lanes.slots, gain / fit.level)
        sharing = Sharing(fit.bands, lanes, cues, placed(self.prior, fit.gain))
        in_lanes = replace(fit, slots=lanes.slots)
        return sharing.stems(self(in_lanes) / fit.level, len(fit.notes.parts))[:, 0]

    def make_tables(self, fit: ComplexBasisFit) -> Mapping[str, Table]:
        return Description(fit.bands, fit.slots, fit.state(), fit.frequency, [fit.notes]).tables(0)

    def make_analysis(
        self, audio: Tensor, sample_rate: int, notes: Notes | None, progress: Progress
    ) -> Analysis:
        if notes is None:
            notes = self.transcribe(audio, sample_rate).notes
        if not len(notes):
            return Analysis()
        fit = self.make_fit(audio, sample_rate, notes, None, progress)
        tables = {name: table for name, table in self.make_tables(fit).items() if name != "stems"}
        return Analysis(tables=tables, panels=self.make_panels(fit), fit=fit)

    def make_transcription(
        self, audio: Tensor, sample_rate: int, dictionary: Dictionary | None, progress: Progress
    ) -> Transcription:
        (draft,) = self._drafts([audio], sample_rate, dictionary)
        result = draft._given_to(None, None, dictionary)
        progress(1.0)
        return result

    def _makes_drafts(self) -> bool:
        hooks = [
            getattr(hook, "__func__", None) for hook in (self.transcribe, self.make_transcription)
        ]
        return hooks == [Model.transcribe, ComplexBasis.make_transcription]

    def _drafts(
        self, recordings: Sequence[Tensor], sample_rate: int, dictionary: Dictionary | None
    ) -> list[Transcription]:
        return [
            Transcription(notes=found.notes, panels=roll_panels(found.candidates), fit=found)
            for found in heard(self.transcriber, recordings, sample_rate, dictionary)
        ]

    def _notes_in(self, recordings: Sequence[Tensor], sample_rate: int) -> list[Notes]:
        """What `transcribe` finds in each, in one pass if it can be."""
        if not (recordings and self._makes_drafts()):
            return [self.transcribe(audio, sample_rate).notes for audio in recordings]
        drafts = self._drafts(recordings, sample_rate, None)
        return [draft._given_to(None, None, None).notes for draft in drafts]

    def make_templates(
        self, audio: Tensor, sample_rate: int, notes: Notes, dictionary: Dictionary | None
    ) -> Templates:
        if not len(notes):
            empty = audio.new_zeros(0, self.partials)
            return Templates(notes, empty + 0j, empty)
        fit = self.make_fit(audio, sample_rate, notes, dictionary, no_progress)
        loudest = power(fit.basis).sum(1).argmax(1)
        basis = fit.basis.take_along_dim(loudest[:, None, None], 2)[..., 0]
        sounding = fit.slots.mean(fit.gain / fit.level, fit.slots.inside) > 0.01
        return Templates(notes, basis[: len(notes)], (fit.trust * sounding[:, None])[: len(notes)])

    def make_fit(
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
            [audio], transforms_for(self, sample_rate, notes), [notes], dictionary, hide
        )
        by_gradient = not hide and self._by_gradient()  # `cost` takes hidden bins for silence
        if by_gradient:
            refuse_approximate(confidence=notes.confidence)
        told = no_progress if by_gradient else progress
        bands = problem.bands
        start = problem.start
        state, objective, unknowns, costs = solve(
            problem, self.constants(audio), self.iterations, told
        )
        basis = start.slots.mean(state.partials, state.gain.square())
        fit = ComplexBasisFit(
            audio=audio,
            notes=notes,
            costs=costs[:, 0],
            gain=state.gain * bands.level,
            phase=state.phase,
            frequency=unknowns.pop(problem.mixture.first)["frequency"],
            basis=basis,
            drift=state.partials - start.slots.expand(basis),
            spectrogram=problem.spectrogram[0] * bands.level,
            level=bands.level[0],
            prior=objective.prior,
            slots=start.slots,
            trust=start.trust,
            bands=bands,
            factors=start.factors,
            unknowns=unknowns,
        ).as_solved()
        if not by_gradient:
            return fit
        lowered = self.descend(fit, ADAM_STEPS * self.iterations, progress=progress)
        return replace(lowered, costs=lowered.costs[::ADAM_STEPS])

    def _pass_kind(self, audio: Tensor, sample_rate: int, notes: Notes | None) -> Hashable:
        """Recordings with the same transforms share passes, if Eq. 8 alone fits in closed form."""
        if self._by_gradient() or len(self.components) > 1:
            return None
        return transforms_for(self, sample_rate, required(notes))

    _shared_pass = shared_pass

    def _packs_parts(self) -> bool:
        """Whether stems may be made in `Lanes`. Others' code may count on a plane for each part."""
        return are_built_in([self, self.prior, *self.components.values()])

    _bytes_per_second = bytes_per_second

    def _by_gradient(self) -> bool:
        return self.solver == "autograd" or not self.likelihood.reweightable

    def mixture(self, like: Tensor) -> Mixture:
        """The components, in the type and on the device of ``like``."""
        return Mixture(named_components(placed(self.components, like)))

    def _objective(self, fit: ComplexBasisFit) -> Objective:
        observed = fit.spectrogram / fit.level
        fundamental = fit.frequency / fit.stft.bin_width
        likelihood = placed(self.likelihood, fit.gain)
        return Objective(fit.slots, observed, fundamental, fit.prior, likelihood)


def _with_partials(components: dict[str, Component]) -> dict[str, Component]:
    """With Eq. 8 first, once."""
    own = {name: one for name, one in components.items() if isinstance(one, Partials)}
    if len(own) > 1 or ("partials" in components and not own):
        raise InputError("components may hold one Partials, and nothing else of that name")
    return (own or {"partials": Partials()}) | components
