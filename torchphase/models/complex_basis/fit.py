"""The unknowns of Eq. 8, open to the user."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchphase.dsp import Stft, hann_spectrum
from torchphase.models.complex_basis.bands import Bands
from torchphase.models.complex_basis.components import Scene, Unknowns
from torchphase.models.complex_basis.edits import Edit, Editable
from torchphase.models.complex_basis.partials import State
from torchphase.models.results import Fit
from torchphase.priors import Hyperparameters
from torchphase.score import Notes
from torchphase.score.factors import Factors
from torchphase.score.slots import Slots


@dataclass(frozen=True, eq=False)
class ComplexBasisFit(Fit, Editable):
    """One row per slot: a frame n in which a note r may sound. `rows` finds a note's.

    Attributes:
        notes: Those that were given. ``slots.notes`` goes on with any that were transcribed.
        gain: g_r(n), ``[slots]``, in the audio's units.
        phase: Θ_r(n), ``[slots]``, unwrapped radians in float64.
        frequency: ω_1, ``[slots]``, in Hz. It places the lobes.
        basis: a_p·exp(jΔφ_p), ``[notes, partials, channels]``, of about unit norm.
        drift: The basis's slow change, ``[slots, partials, channels]``. Eq. 8 has none.
        spectrogram: The fitted band of the recording, ``[channels, frames, bins]``.
        level: The unit of amplitude in which ``prior`` and the cost are stated.
        prior: The variances and stiffnesses of the cost.
        slots: The support.
        trust: ``[notes, partials]``, from 0 for a buried partial to 1 for a clean one.
        bands: The recording's transforms.
        factors: The NMF that started the fit.
        unknowns: Those of the other components, by name, at the working level.
        edits: What `muted`, `transposed` and the like have asked for, by the note's index.
        solved: ``gain``, ``phase`` and ``frequency`` as the solver left them.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> fit = ComplexBasis().fit(piece.audio, 8000, piece.notes)
        >>> fit.basis.shape, fit.gain[fit.rows(0)].dim()
        (torch.Size([12, 12, 1]), 1)
    """

    notes: Notes
    gain: Tensor
    phase: Tensor
    frequency: Tensor
    basis: Tensor
    drift: Tensor
    spectrogram: Tensor
    level: Tensor
    prior: Hyperparameters
    slots: Slots
    trust: Tensor
    bands: Bands
    factors: Factors
    unknowns: dict[str, Unknowns] = field(default_factory=dict)
    edits: Mapping[int, Edit] = field(default_factory=dict)
    solved: tuple[Tensor, Tensor, Tensor] | None = None

    def as_solved(self) -> "ComplexBasisFit":
        """With its unknowns marked as the solver's, from which any change is an edit."""
        return replace(self, solved=(self.gain, self.phase, self.frequency))

    def scene(self) -> Scene:
        """What the components are shown."""
        return Scene(self.slots, self.spectrogram / self.level, self.prior)

    def partials(self) -> Unknowns:
        """The unknowns of Eq. 8 as `Partials` takes them, at the working level."""
        partials = self.slots.expand(self.basis) + self.drift
        gain = self.gain / self.level
        return {
            "gain": gain,
            "phase": self.phase,
            "partials": partials,
            "frequency": self.frequency,
        }

    def state(self) -> State:
        """The unknowns as the solver holds them, at the working level."""
        return State.of(self.slots, self.partials())

    @property
    def stft(self) -> Stft:
        """The transform of ``spectrogram``. Its sample rate is that of the fitted band."""
        return self.slots.stft

    @property
    def time(self) -> Tensor:
        """Seconds of each slot."""
        return self.slots.frame.to(self.gain) * self.stft.frame_period

    def rows(self, note: int) -> Tensor:
        """The slots of one note, in order of time: ``fit.gain[fit.rows(r)]`` is g_r(n)."""
        return self.slots.of_note(note)

    def basis_functions(self) -> Tensor:
        """w_r(k) of Eq. 8 at each note's mean frequency, ``[notes, channels, bins]``."""
        fundamental = self.slots.mean(self.frequency, self.gain.square()) / self.stft.bin_width
        bins = torch.arange(self.stft.bins, device=fundamental.device)
        ratio = self.slots.ratio.expand(len(self.slots), -1)[self.slots.start]
        offset = bins - (fundamental[:, None] * ratio)[..., None]
        lobes = hann_spectrum(offset) * (offset.abs() < 2)
        return self.basis.mT @ lobes.to(self.basis)
