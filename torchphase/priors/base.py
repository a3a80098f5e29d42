"""What a prior is shown, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchphase.dsp import Stft
from torchphase.priors.dictionary import Dictionary
from torchphase.score.factors import Factors
from torchphase.score.slots import Slots


@dataclass(frozen=True)
class Estimate:
    """The fit so far, of a recording that has been brought to a fixed level.

    A slot is one frame of one note. Tensors are ``[slots]`` or ``[slots, partials, channels]``,
    unless they say otherwise. The slots and frames may be of several recordings, one after another.

    Attributes:
        slots: Which note and time each slot is, with sums and means over notes.
        gain: g_r(n).
        phase: Θ_r(n), unwrapped, in float64.
        fundamental: The slope of Θ, in bins.
        partials: a_p·exp(jΔφ_p), of about unit norm over a note.
        misfit: The power by which each partial strayed from its mean; 0 at first.
        error: The power of the residual at each partial; at first, of the recording.
        noise: The variance that the last iteration expected of that; at first, the same power.
        heard: The power of the recording at each partial.
        trust: ``[notes, partials]``, from 0 for a buried partial to 1 for a clean one.
        known: A dictionary's entry for each note, if one was given.
        background: An NMF's power spectrogram, ``[channels, frames, bins]``.
        frame_power: The recording's power in each frame, ``[channels, frames]``.
        iteration: The solver's, counted from 0.
        memory: What the prior left in its last answer; None at first.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.priors import FixedPrior
        >>> class Watching(FixedPrior):
        ...     def forward(self, estimate):
        ...         print(estimate.gain.shape, estimate.partials.shape)
        ...         return super().forward(estimate)
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> fit = ComplexBasis(prior=Watching(), iterations=1).fit(piece.audio, 8000, piece.notes)
        torch.Size([512]) torch.Size([512, 12, 1])
    """

    slots: Slots
    gain: Tensor
    phase: Tensor
    fundamental: Tensor
    partials: Tensor
    misfit: Tensor
    error: Tensor
    noise: Tensor
    heard: Tensor
    trust: Tensor
    known: Dictionary | None
    background: Tensor
    frame_power: Tensor
    iteration: int = 0
    memory: Any = None


@dataclass(frozen=True)
class Hyperparameters:
    """How far the recording may stray from Eq. 8, and how fast each unknown may move.

    A stiffness is the inverse variance of the change from one slot to the next, and must be 0 at
    a note's first slot. Tensors are ``[slots]``, or ``[slots, partials, channels]``.

    Attributes:
        variance: Of each partial around its mean, independent from frame to frame.
        floor: The variance of all but the partials, ``[channels, frames, bins]``.
        template: The expected partials, from other notes and the dictionary.
        template_weight: The inverse variance of the partials around that, per slot.
        drift_stiffness: Of the partials.
        gain_stiffness: Of the gain.
        gain_weight: Pulls the gain to zero outside the written note.
        advance: The expected step of Θ.
        phase_stiffness: Of Θ, around that step.
        rise: The expected step of the gain, such as a string's decay. None stands for 0.
        drift_step: That of the partials, such as the turn of one that lies off its series.
        claim: Each partial's on the leftover, for `Leftover.cues`; by default its variance.
        step_lengths: ``[2, 3, slots]``: factors on the steps of the gain, of Θ and of its gauge,
            before and after the step of the partials. With None they take one step, before.
        memory: Anything that the prior wants to be shown in the next iteration.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> fit = ComplexBasis().fit(piece.audio, 8000, piece.notes)
        >>> fit.prior.variance.shape, float(fit.prior.gain_stiffness[fit.rows(0)[0]])
        (torch.Size([768, 12, 1]), 0.0)
    """

    variance: Tensor
    floor: Tensor
    template: Tensor
    template_weight: Tensor
    drift_stiffness: Tensor
    gain_stiffness: Tensor
    gain_weight: Tensor
    advance: Tensor
    phase_stiffness: Tensor
    rise: Tensor | None = None
    drift_step: Tensor | None = None
    claim: Tensor | None = None
    step_lengths: Tensor | None = None
    memory: Any = None


@dataclass(frozen=True)
class SolverPlan:
    """How the solver works under a prior. Trained weights hold only under the plan they learned.

    Attributes:
        conjugate_steps: Of the partials, in each iteration. The last number holds from there on.
        adaptive_iterations: The prior follows the fit for so many. Then it is fixed, and the cost
            can only fall.
        retunes: Whether the start finds each part's tuning.
        reads_names: Whether a part's name, such as ``piano``, is a hint to its partial series.
        retracks_in: The iterations, counted from 0, in which Θ is tracked anew unless they are
            the last.
        tail: For how long a note is followed after its release, in lengths of that release.
    """

    conjugate_steps: tuple[int, ...] = (2,)
    adaptive_iterations: int = 9
    retunes: bool = False
    reads_names: bool = False
    retracks_in: tuple[int, ...] = ()
    tail: float = 0.0


@dataclass(frozen=True)
class Leftover:
    """What a fit leaves of the recording.

    A cell is a bin of the fitted band, or above it a group of bins. Recordings are padded to the
    same frames and parts.

    Attributes:
        means: Each part's synthesis, ``[parts, recordings, channels, frames, bins of the band]``.
        error: The recording less all means, ``[recordings, channels, frames, bins of the band]``.
        above: The recording's magnitude above that, ``[recordings, channels, frames, cells]``.
        cells: The bin at the centre of each cell, in and above the band.
        stft: The transform.
        factors: The NMF that started the fit.
        frame_period: Seconds between the frames of that NMF.
        live: ``[parts, recordings, frames]``, 0 for padding and else 1; None if there is none.
        cues: For so many of the lowest bins, gives two tensors like ``means``: the claim of each
            part's partials, and in one bin the share of the frame that is the part's attacks.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.priors import FixedPrior
        >>> class Watching(FixedPrior):
        ...     def share(self, leftover):
        ...         print(leftover.means.shape[:3])  # parts, recordings, channels
        ...         return super().share(leftover)
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> result = ComplexBasis(prior=Watching()).separate(piece.audio, 8000, piece.notes)
        torch.Size([4, 1, 1])
    """

    means: Tensor
    error: Tensor
    above: Tensor
    cells: Tensor
    stft: Stft
    factors: Factors
    frame_period: float
    live: Tensor | None
    cues: Callable[[int], tuple[Tensor, Tensor]] | None = None


class Prior(nn.Module):
    """Which unknowns are plausible, and whose is the leftover. Subclass `FixedPrior` to change one.

    Examples:
        >>> from dataclasses import replace
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.priors import FixedPrior
        >>> class Steady(FixedPrior):
        ...     def forward(self, estimate):
        ...         usual = super().forward(estimate)
        ...         return replace(usual, drift_stiffness=100 * usual.drift_stiffness)
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> models = ComplexBasis(prior=Steady()), ComplexBasis(prior=FixedPrior())
        >>> steady, usual = (model.fit(piece.audio, 8000, piece.notes) for model in models)
        >>> bool(steady.drift.norm() < usual.drift.norm())
        True
    """

    @property
    def solver_plan(self) -> SolverPlan:
        return SolverPlan()

    def forward(self, estimate: Estimate) -> Hyperparameters:
        """The variances and stiffnesses for the solver's next iteration."""
        raise NotImplementedError

    def refine(self, leftover: Leftover) -> Tensor:
        """Better means, if the prior knows any, at the window of the fit."""
        return leftover.means

    def share(self, leftover: Leftover) -> tuple[Tensor, Tensor]:
        """The means to keep, and each part's mask on what those leave, at a long window.

        The masks are ``[parts, recordings, channels, frames, cells]``. The residual gets the rest.
        """
        raise NotImplementedError
