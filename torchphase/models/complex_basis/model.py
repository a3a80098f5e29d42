"""The module that ties the signal model, its cost and its solvers together."""

from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp import Stft, hz_to_midi
from torchphase.dsp.basics import peak_level, power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.errors import InputError, check_choice, check_number
from torchphase.models.base import Model, Progress, checked_audio, iterate, nothing_separated
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.models.complex_basis.constants import Constants
from torchphase.models.complex_basis.fit import ComplexBasisFit
from torchphase.models.complex_basis.objective import Objective, State, activation
from torchphase.models.complex_basis.pooling import Pool
from torchphase.models.complex_basis.priors import estimate_objective, normalised
from torchphase.models.complex_basis.sharing import share_out
from torchphase.models.complex_basis.slots import Slots
from torchphase.models.complex_basis.start import Start, flattened, initialise
from torchphase.models.complex_basis.updates import adam_steps, fit_partials, move_activations
from torchphase.models.descent import SOLVERS
from torchphase.models.dictionary import Dictionary
from torchphase.models.multipitch import transcribe
from torchphase.models.results import Curves, Separation, Series, Templates, Transcription, cost_panel
from torchphase.score import Notes

ADAPTIVE_ITERATIONS = 6
"""The prior follows the fit for this long. Then it is fixed, and the cost can only fall."""

SHARING_WINDOWS = 4
"""The leftover is shared out at a window this many times the fit's."""

REFERENCE_BINS = 256
"""A frame's power is spread over this many bins, whatever the bandwidth, to set the floor."""


class ComplexBasis(Model):
    """Eq. 8 of Kirchhoff, Badeau and Dixon (2014) for any number of simultaneous notes.

    Partial p of a note has the phase p·Θ(n) + Δφ_p, so its clean partials predict the phase of
    its buried ones, which can then be subtracted from a bin that two notes share.

    Args:
        solver: ``closed_form`` or ``autograd``.
        iterations: Passes of the solver.
        window: Seconds of the Hann window.
        hop: Seconds from frame to frame.
        partials: The partials of each note that are fitted with their phase.
        bandwidth: Hz up to which they are fitted, at least. The rest is shared by magnitude.
        lead: Seconds by which a note may sound before its onset.
        release: Seconds by which a note may sound after its offset.

    >>> result = ComplexBasis().separate(audio, sample_rate, notes)
    >>> result.stems, result.fit.gain, result.fit.phase, result.fit.basis_functions()
    """

    def __init__(
        self,
        *,
        solver: str = "closed_form",
        iterations: int = 5,
        window: float = 0.058,
        hop: float = 0.0232,
        partials: int = 12,
        bandwidth: float = 5500.0,
        lead: float = 0.06,
        release: float = 0.12,
    ) -> None:
        super().__init__()
        check_choice("solver", solver, SOLVERS)
        check_number("iterations", iterations, 1, whole=True)
        check_number("window", window, 0.01, 0.5)
        check_number("hop", hop, window / 32, window / 2)
        check_number("partials", partials, 1, 128, whole=True)
        check_number("bandwidth", bandwidth, 500)
        check_number("lead", lead, 0, 1)
        check_number("release", release, 0, 5)
        self.solver, self.iterations, self.window, self.hop = solver, iterations, window, hop
        self.partials, self.bandwidth, self.lead, self.release = partials, bandwidth, lead, release
        self._constants = Constants()

    def forward(self, fit: ComplexBasisFit) -> Tensor:
        """V̂ of Eq. 8 for each part, ``[parts, channels, frames, bins]``."""
        slots = fit.slots
        atoms = Atoms(slots, fit.frequency / fit.stft.bin_width, fit.basis.shape[-1])
        means = activation(slots, fit.gain, fit.phase) * (slots.expand(fit.basis) + fit.drift)
        return atoms.place_by_part(means).mT.unflatten(-1, (slots.frames, -1))

    def cost(self, fit: ComplexBasisFit) -> Tensor:
        """The cost that both solvers lower, in nats per bin."""
        slots, observed = fit.slots, flattened(fit.spectrogram / fit.level)
        objective = Objective(slots, observed, fit.frequency / fit.stft.bin_width, fit.prior)
        state = State(fit.gain / fit.level, fit.phase, slots.expand(fit.basis) + fit.drift)
        return objective(state) / observed.numel()

    def fit(
        self, audio: Tensor, sample_rate: int, notes: Notes, *, dictionary: Dictionary | None = None
    ) -> ComplexBasisFit:
        """Fit the model without making stems."""
        if not len(notes):
            raise InputError("there are no notes to fit")
        notes.check_polyphony()
        bands = _Bands(self, checked_audio(audio, sample_rate), sample_rate)
        return self._fit(bands, notes, dictionary, None)[0]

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
        bands = _Bands(self, audio, sample_rate)
        fit, start = self._fit(bands, notes, dictionary, progress)
        means = self(replace(fit, gain=fit.gain / bands.level))
        means = bands.long(bands.short.inverse(means, bands.audio.shape[-1]))
        shares = share_out(
            bands.spectrogram, means, start.factors, bands.short, bands.full, self._constants
        )
        stems = torch.stack([bands.full.inverse(share, audio.shape[-1]) for share in shares])
        stems = stems.mul_(bands.level)
        return Separation(
            stems=stems,
            residual=audio - stems.sum(0),
            parts=notes.parts,
            panels=[_pitch_panel(fit), cost_panel(fit.costs)],
            fit=fit,
        )

    def _transcribe(
        self, audio: Tensor, sample_rate: int, dictionary: Dictionary | None, progress: Progress
    ) -> Transcription:
        return transcribe(audio, sample_rate, dictionary, progress)

    def _measure(
        self, audio: Tensor, sample_rate: int, notes: Notes, dictionary: Dictionary | None
    ) -> Templates:
        if not len(notes):
            empty = audio.new_zeros(0, self.partials)
            return Templates(notes, empty + 0j, empty)
        fit, start = self._fit(_Bands(self, audio, sample_rate), notes, dictionary, None)
        loudest = power(fit.basis).sum(1).argmax(1)
        basis = fit.basis.take_along_dim(loudest[:, None, None], 2)[..., 0]
        sounding = fit.slots.mean(fit.gain / fit.level, fit.slots.inside) > 0.01
        return Templates(notes, basis, start.trust * sounding[:, None])

    def _fit(
        self,
        bands: "_Bands",
        notes: Notes,
        dictionary: Dictionary | None,
        progress: Progress | None,
    ) -> tuple[ComplexBasisFit, Start]:
        constants, spectrogram = self._constants, bands.short(bands.audio)
        slots = Slots(notes, bands.short, bands.audio, self.partials, self.lead, self.release)
        start, observed = initialise(slots, spectrogram, constants), flattened(spectrogram)
        pool = Pool(slots, start.trust, dictionary, constants)
        frame_power = power(spectrogram).sum(-1, keepdim=True) / REFERENCE_BINS
        floor = constants.floor_factors * start.factors.total().square() + 1e-6
        floor = flattened(floor + constants.floor_frame * frame_power + constants.floor_mean * frame_power.mean())

        def adapted(state: State, misfit: Tensor) -> tuple[State, Objective]:
            state = normalised(slots, state)
            return state, estimate_objective(slots, observed, floor, state, misfit, pool, constants)

        def settle(objective: Objective, state: State) -> tuple[State, Tensor]:
            if self.solver == "closed_form":
                return fit_partials(objective, state)
            state = adam_steps(objective, state)
            return state, objective.residual(state)

        state, objective = adapted(start.state, torch.zeros_like(start.state.partials.real))
        residual = objective.residual(state)
        costs, size = [objective(state, residual)], torch.ones_like(bands.level)
        for index in iterate(self.iterations, progress):
            moved = state
            if index:
                pull = objective.pull(residual)
                if self.solver == "closed_form":
                    moved = move_activations(objective, state, pull, constants, size)
                if index < ADAPTIVE_ITERATIONS:
                    misfit = power(pull * (objective.prior.variance / HANN_ENERGY))
                    moved, objective = adapted(moved, misfit)
            moved, left = settle(objective, moved)
            cost = objective(moved, left)
            if index >= ADAPTIVE_ITERATIONS:
                better = cost < costs[-1]
                moved = State(
                    *(torch.where(better, *pair) for pair in zip(moved, state, strict=True))
                )
                left, cost = (
                    torch.where(better, left, residual),
                    torch.where(better, cost, costs[-1]),
                )
                size = torch.where(better, size, size / 2)
            state, residual = moved, left
            costs.append(cost)

        basis = slots.mean(state.partials, state.gain.square())
        fit = ComplexBasisFit(
            gain=state.gain * bands.level,
            phase=state.phase,
            frequency=objective.fundamental * bands.short.bin_width,
            basis=basis,
            drift=state.partials - slots.expand(basis),
            costs=torch.stack(costs) / observed.numel(),
            spectrogram=spectrogram * bands.level,
            level=bands.level,
            prior=objective.prior,
            slots=slots,
        )
        return fit, start


class _Bands:
    """The recording at unit level, whole and cut down to the band whose phase is fitted.

    ``long`` at the low rate and ``full`` at the recording's have the same frames and bins, so
    dropping the top bins decimates, and padding them interpolates.
    """

    def __init__(self, model: ComplexBasis, audio: Tensor, sample_rate: int) -> None:
        factor = max(1, int(sample_rate / 2 / model.bandwidth))
        self.short = Stft.from_seconds(sample_rate / factor, window=model.window, hop=model.hop)
        size = self.short.size * SHARING_WINDOWS
        self.long = Stft(sample_rate / factor, size, size // 3)
        self.full = Stft(sample_rate, size * factor, size // 3 * factor)
        peak = peak_level(audio)
        centred = audio / peak
        centred = centred - centred.mean(-1, keepdim=True)
        rms = centred.square().sum(0).mean().sqrt().clamp(min=1e-6).detach()
        self.level = peak * rms / 16
        self.spectrogram = self.full(centred * (16 / rms))
        band = self.spectrogram[..., : self.long.bins]
        self.audio = self.long.inverse(band, -(-audio.shape[-1] // factor))


def _pitch_panel(fit: ComplexBasisFit) -> Curves:
    slots = fit.slots
    written = (slots.since_onset >= 0) & (slots.since_offset <= 0) & (slots.link * slots.live > 0)
    pitch = torch.where(written, hz_to_midi(fit.frequency), torch.nan).detach()
    part = slots.expand(slots.note_part)
    series = [
        Series(name, fit.time[part == index], pitch[part == index])
        for index, name in enumerate(slots.notes.parts)
    ]
    return Curves("Pitch tracks", "time (s)", "pitch (MIDI)", series)
