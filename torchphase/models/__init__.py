"""The signal models. Each is a `Model`; none knows of files, Hydra or Lightning."""

from torchphase.models.base import Model
from torchphase.models.complex_basis import ComplexBasis
from torchphase.models.dictionary import Dictionary
from torchphase.models.embedding_ica import EmbeddingICA
from torchphase.models.harmonic_ar import HarmonicAR
from torchphase.models.learning import learn_dictionary
from torchphase.models.nmf import NMF
from torchphase.models.periodic import Periodic
from torchphase.models.phase_offsets import PhaseOffsets
from torchphase.models.results import (
    Analysis,
    Curves,
    Heatmap,
    Separation,
    Series,
    Templates,
    Transcription,
)
from torchphase.models.s_method import SMethod
from torchphase.models.yin import Yin

__all__ = [
    "NMF",
    "Analysis",
    "ComplexBasis",
    "Curves",
    "Dictionary",
    "EmbeddingICA",
    "HarmonicAR",
    "Heatmap",
    "Model",
    "Periodic",
    "PhaseOffsets",
    "SMethod",
    "Separation",
    "Series",
    "Templates",
    "Transcription",
    "Yin",
    "learn_dictionary",
]
