"""Score-informed KL-NMF with soft masks: the magnitude-only baseline."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.masks import soft_masks
from torchphase.dsp.phasors import magnitude
from torchphase.dsp.stft import centred_spectrogram
from torchphase.dsp.waveform import peak_level
from torchphase.errors import check_choice, check_number
from torchphase.gradients import refuse_approximate
from torchphase.losses import kl_divergence
from torchphase.models.base import SOLVERS, Hide, Model, required
from torchphase.models.results import Fit
from torchphase.optim.descent import Moves
from torchphase.optim.parameters import Constants, Scalar
from torchphase.priors.dictionary import Dictionary
from torchphase.progress import Progress, iterate, no_progress
from torchphase.score import Notes
from torchphase.score.factors import FLOOR, Factors, Keys, harmonic_templates, note_frames
from torchphase.score.layout import spans

ADAM_STEPS, ADAM_RATE = 5, 0.3
"""Steps of the ``autograd`` solver to an iteration, and their size in a factor's logarithm."""


@dataclass(frozen=True)
class NMFConstants:
    activation_step: Scalar = 0.25  # activations that converge follow the beats between two notes
    between_partials: Scalar = 0.0003  # a template's start there, so that it can take up breath
    sharpening: Scalar = 1.0  # multiplies the masks' exponent


@dataclass(frozen=True, eq=False)
class NMFFit(Factors, Fit):
    """The factors of ``spectrogram``: ``stft`` of the audio over its peak, which is ``level``."""

    spectrogram: Tensor
    stft: Stft
    level: Tensor


class NMF(Model):
    """One harmonic template per part and pitch, active only where the notes allow.

    Args:
        solver: ``closed_form`` for multiplicative updates, or ``autograd`` for Adam on `cost`.
        window: Seconds of the Hann window.
        hop: Seconds from frame to frame.
        iterations: Multiplicative updates of both factors.
        exponent: Masks are the parts' magnitudes to this power, normalised.
        lead: Seconds by which a note may sound before its onset.
        release: Seconds by which a note may sound after its offset.

    Examples:
        >>> from torchphase.data import Synthetic
        >>> from torchphase.models import NMF
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> result = NMF().separate(piece.audio, 8000, piece.notes)
        >>> result.stems.shape, result.fit.templates.shape
        (torch.Size([4, 1, 22607]), torch.Size([1, 11, 361]))
    """

    def __init__(
        self,
        *,
        solver: str = "closed_form",
        window: float = 0.0929,
        hop: float = 0.023225,
        iterations: int = 10,
        exponent: float = 1.5,
        lead: float = 0.03,
        release: float = 0.1,
    ) -> None:
        super().__init__()
        check_choice("solver", solver, SOLVERS)
        check_number("window", window, 0.005, 2)
        check_number("hop", hop, window / 32, window / 2)
        check_number("iterations", iterations, 1, whole=True)
        check_number("exponent", exponent, 0.1, 4)
        check_number("lead", lead, 0, 1)
        check_number("release", release, 0, 5)
        self.window = window
        self.hop = hop
        self.iterations = iterations
        self.exponent = exponent
        self.solver = solver
        self.lead = lead
        self.release = release
        self.constants = Constants(NMFConstants())

    def forward(self, factors: Factors) -> Tensor:
        """Each part's magnitudes, ``[parts, channels, frames, bins]``."""
        return factors.by_part()

    def cost(self, factors: NMFFit, magnitudes: Tensor | None = None) -> Tensor:
        """The divergence from the recording, or from ``magnitudes[channels, frames, bins]``.

        Notes that may be absent also pay for the magnitudes that they withhold.
        """
        target = magnitude(factors.spectrogram) if magnitudes is None else magnitudes
        cost = kl_divergence(target, self(factors).sum(0) + FLOOR)
        return cost if factors.presence is None else cost + _withheld(factors).total().sum()

    def make_fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        progress: Progress,
        hide: Hide | None = None,
    ) -> NMFFit:
        notes = required(notes)
        constants = self.constants(audio)
        level = peak_level(audio)
        stft = Stft.from_seconds(sample_rate, window=self.window, hop=self.hop)
        spectrogram = centred_spectrogram(stft, audio / level)
        target = magnitude(spectrogram)
        keys = Keys.of(notes)
        frames = spectrogram.shape[1]
        sounding = note_frames(notes, stft, frames, self.lead, self.release)
        roll, presence = _piano_roll(notes, keys, sounding, frames, audio)
        combs = harmonic_templates(keys, stft, audio, constants.between_partials)
        combs = combs.expand(len(audio), -1, -1)
        fit = NMFFit(roll, combs, keys, spectrogram, stft, level, presence=presence, audio=audio)
        hidden = hide(spectrogram, stft) if hide else None
        # Adam needs one update to find the scale.
        closed_form = hide or self.solver == "closed_form"
        for index in iterate(self.iterations, progress) if closed_form else range(1):
            if hidden is not None:  # the model's own guess stands in for them, and at first silence
                target = target.where(~hidden, fit.total() * (index > 0))
            fit = _updated(fit, target, constants.activation_step)
        if closed_form:
            return fit
        refuse_approximate(confidence=notes.confidence)
        return self.descend(fit, ADAM_STEPS * self.iterations, progress=progress)

    def held_out_cost(self, audio: Tensor, sample_rate: int, notes: Notes, hide: Hide) -> Tensor:
        fit = self.make_fit(audio, sample_rate, notes, None, no_progress, hide)
        hidden = hide(fit.spectrogram, fit.stft)
        target = magnitude(fit.spectrogram)
        return kl_divergence(target * hidden, (self(fit).sum(0) + FLOOR) * hidden) / target.sum()

    def step_sizes(self, fit: NMFFit) -> Moves:
        step = ADAM_RATE * self.constants(fit.level).activation_step
        return {
            "activations": step.expand_as(fit.activations),
            "templates": torch.full_like(fit.templates, ADAM_RATE),
        }

    def moved(self, fit: NMFFit, moves: Moves) -> NMFFit:
        activations, templates = (moves[name].exp() for name in ("activations", "templates"))
        return replace(
            fit, activations=fit.activations * activations, templates=fit.templates * templates
        )

    def make_stems(self, fit: NMFFit) -> Tensor:
        exponent = self.exponent * self.constants(fit.level).sharpening

        def claim(magnitudes: Tensor) -> Tensor:
            return ((magnitudes + FLOOR**2).log() * exponent).exp()

        withheld = 0 if fit.presence is None else claim(_withheld(fit).total())
        masks = soft_masks(claim(self(fit)), FLOOR**exponent + withheld)
        length = fit.audio.shape[-1]
        return (
            torch.stack([fit.stft.inverse(m * fit.spectrogram, length) for m in masks]) * fit.level
        )


def _piano_roll(
    notes: Notes, keys: Keys, sounding: Tensor, frames: int, like: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The first activations, and the fit's ``presence``. ``sounding`` is from `note_frames`.

    They start at the square of the presence, so that what is withheld vanishes with it too.
    """
    note, step = spans(sounding[1])
    cells = sounding[0, note] + step, keys.of_note[note]
    blank = notes.onset.new_zeros(frames, len(keys.part))
    roll = blank.index_put(cells, notes.presence()[note], accumulate=True).clamp(max=1).to(like)
    return roll.square(), None if notes.confidence is None else roll.where(roll > FLOOR, 1)


def _withheld(factors: Factors) -> Factors:
    """What the notes would add if they were certain: (1 − p)/p of their sound at a presence p."""
    assert factors.presence is not None
    return replace(factors, activations=factors.activations * (1 / factors.presence - 1))


def _updated(fit: NMFFit, target: Tensor, step: Tensor) -> NMFFit:
    """Both multiplicative updates of `NMF.cost`. What is withheld adds to their denominators."""
    fit = fit.with_new_activations(target, step)
    if fit.presence is None:
        return fit.with_new_templates(target)
    fit = replace(fit, activations=fit.activations * fit.presence**step)
    odds = _withheld(fit).activations.sum(0) / (fit.activations.sum(0) + FLOOR)
    return replace(fit, templates=fit.with_new_templates(target).templates / (1 + odds[:, None]))
