"""Harmonic Gabor atoms in autoregressive noise: chapter 4 of Morioka (2003)."""

from torchphase.models.harmonic_ar.fit import HarmonicFit
from torchphase.models.harmonic_ar.model import HarmonicAR
from torchphase.models.harmonic_ar.sampler import PitchPosterior

__all__ = ["HarmonicAR", "HarmonicFit", "PitchPosterior"]
