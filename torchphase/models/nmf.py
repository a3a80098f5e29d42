"""Score-informed KL-NMF with soft masks: the magnitude-only baseline."""

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.basics import magnitude, peak_level
from torchphase.dsp.stft import centred_spectrogram
from torchphase.errors import check_number
from torchphase.losses import kl_divergence
from torchphase.models.base import Model, Progress, iterate, nothing_separated
from torchphase.models.dictionary import Dictionary
from torchphase.models.factors import (
    FLOOR,
    Factors,
    Keys,
    harmonic_templates,
    note_frames,
    piano_roll,
)
from torchphase.models.results import Separation
from torchphase.score import Notes

ACTIVATION_STEP = 0.25
"""Activations that converge follow the beats between two notes, so they learn more slowly."""

BETWEEN_PARTIALS = 0.0003
"""Starting level of a template between its partials, so that it can take up breath and bow."""


class NMF(Model):
    """One harmonic template per part and pitch, active only where the notes allow.

    Args:
        window: Seconds of the Hann window.
        hop: Seconds from frame to frame.
        iterations: Multiplicative updates of both factors.
        exponent: Masks are the parts' magnitudes to this power, normalised.
        lead: Seconds by which a note may sound before its onset.
        release: Seconds by which a note may sound after its offset.
    """

    def __init__(
        self,
        *,
        window: float = 0.0929,
        hop: float = 0.023225,
        iterations: int = 10,
        exponent: float = 1.5,
        lead: float = 0.03,
        release: float = 0.1,
    ) -> None:
        super().__init__()
        check_number("window", window, 0.005, 2)
        check_number("hop", hop, window / 32, window / 2)
        check_number("iterations", iterations, 1, whole=True)
        check_number("exponent", exponent, 0.1, 4)
        check_number("lead", lead, 0, 1)
        check_number("release", release, 0, 5)
        self.window, self.hop, self.iterations, self.exponent = window, hop, iterations, exponent
        self.lead, self.release = lead, release

    def forward(self, factors: Factors) -> Tensor:
        """Each part's magnitudes, ``[parts, channels, frames, bins]``."""
        return factors.by_part()

    def cost(self, factors: Factors, magnitudes: Tensor) -> Tensor:
        """The divergence of the model from ``magnitudes[channels, frames, bins]``."""
        return kl_divergence(magnitudes, factors.total() + FLOOR)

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
        stft = Stft.from_seconds(sample_rate, window=self.window, hop=self.hop)
        level = peak_level(audio)
        spectrogram = centred_spectrogram(stft, audio / level)
        target, keys, frames = magnitude(spectrogram), Keys.of(notes), spectrogram.shape[1]
        spans = note_frames(notes, stft, frames, self.lead, self.release)
        templates = harmonic_templates(keys, stft, audio, BETWEEN_PARTIALS)
        roll = piano_roll(notes, keys, spans, frames).to(audio)
        factors = Factors(roll, templates.expand(len(audio), -1, -1), keys)
        for _ in iterate(self.iterations, progress):
            factors = factors.with_new_activations(target, ACTIVATION_STEP)
            factors = factors.with_new_templates(target)

        weights = (self(factors).add_(FLOOR**2).log() * self.exponent).exp()
        shared = spectrogram / (weights.sum(0) + FLOOR**self.exponent)
        stems = torch.stack([stft.inverse(w * shared, audio.shape[-1]) for w in weights]) * level
        return Separation(
            stems=stems, residual=audio - stems.sum(0), parts=notes.parts, fit=factors
        )
