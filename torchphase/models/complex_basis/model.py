"""The module that ties the signal model, its cost and its solvers together."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchphase.dsp import hz_to_midi, midi_to_hz
from torchphase.dsp.basics import power
from torchphase.errors import InputError, check_choice, check_number
from torchphase.models.base import Model, Progress, checked_audio, nothing_separated
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.models.complex_basis.bands import Bands
from torchphase.models.complex_basis.constants import Constants
from torchphase.models.complex_basis.fit import ComplexBasisFit
from torchphase.models.complex_basis.objective import Objective, State, activation
from torchphase.models.complex_basis.pooling import Pool
from torchphase.models.complex_basis.priors import estimate_objective, noise_floor
from torchphase.models.complex_basis.sharing import share_out
from torchphase.models.complex_basis.slots import Slots
from torchphase.models.complex_basis.solving import solve
from torchphase.models.complex_basis.start import Start, flattened, initialise
from torchphase.models.descent import SOLVERS
from torchphase.models.dictionary import Dictionary
from torchphase.models.multipitch import transcribe
from torchphase.models.results import (
    Curves,
    Separation,
    Series,
    Templates,
    Transcription,
    cost_panel,
)
from torchphase.score import Notes

FEWEST_PARTIALS = 5
"""The fitted band widens until it holds this many partials of the highest note."""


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
        bandwidth: float = 4400.0,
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
        bands = self._bands(checked_audio(audio, sample_rate), sample_rate, notes)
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
        bands = self._bands(audio, sample_rate, notes)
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
        fit, start = self._fit(self._bands(audio, sample_rate, notes), notes, dictionary, None)
        loudest = power(fit.basis).sum(1).argmax(1)
        basis = fit.basis.take_along_dim(loudest[:, None, None], 2)[..., 0]
        sounding = fit.slots.mean(fit.gain / fit.level, fit.slots.inside) > 0.01
        return Templates(notes, basis, start.trust * sounding[:, None])

    def _bands(self, audio: Tensor, sample_rate: int, notes: Notes) -> Bands:
        bandwidth = max(self.bandwidth, FEWEST_PARTIALS * float(midi_to_hz(notes.pitch.max())))
        return Bands(audio, sample_rate, self.window, self.hop, bandwidth)

    def _fit(
        self,
        bands: Bands,
        notes: Notes,
        dictionary: Dictionary | None,
        progress: Progress | None,
    ) -> tuple[ComplexBasisFit, Start]:
        constants, spectrogram = self._constants, bands.short(bands.audio)
        slots = Slots(notes, bands.short, bands.audio, self.partials, self.lead, self.release)
        start, observed = initialise(slots, spectrogram, constants), flattened(spectrogram)
        pool = Pool(slots, start.trust, dictionary, constants)
        floor = flattened(noise_floor(spectrogram, bands.short, start.factors, constants))

        estimate = partial(estimate_objective, slots, observed, floor, pool, constants)
        state, objective, costs = solve(
            slots, start.state, estimate, self.solver, constants, self.iterations, progress
        )
        basis = slots.mean(state.partials, state.gain.square())
        fit = ComplexBasisFit(
            gain=state.gain * bands.level,
            phase=state.phase,
            frequency=objective.fundamental * bands.short.bin_width,
            basis=basis,
            drift=state.partials - slots.expand(basis),
            costs=costs / observed.numel(),
            spectrogram=spectrogram * bands.level,
            level=bands.level,
            prior=objective.prior,
            slots=slots,
        )
        return fit, start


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
