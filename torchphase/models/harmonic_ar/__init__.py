"""Harmonic Gabor atoms in autoregressive noise: chapter 4 of Morioka (2003)."""

from torchphase.models.harmonic_ar.fit import HarmonicFit
from torchphase.models.harmonic_ar.model import HarmonicAR

__all__ = ["HarmonicAR", "HarmonicFit"]
