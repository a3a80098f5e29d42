"""The signal models. Each is a `Model`; none knows of files, Hydra or Lightning."""

from torchphase.models.base import Model
from torchphase.models.complex_basis import (
    ComplexBasis,
    ComplexBasisFit,
    Component,
    Initialiser,
    Partials,
    Scene,
    Start,
)
from torchphase.models.embedding_ica import EmbeddingICA
from torchphase.models.harmonic_ar import HarmonicAR
from torchphase.models.nmf import NMF
from torchphase.models.periodic import Periodic
from torchphase.models.phase_offsets import PhaseOffsets
from torchphase.models.results import (
    Analysis,
    Curves,
    Fit,
    Heatmap,
    Separation,
    Series,
    Transcription,
)
from torchphase.models.s_method import SMethod
from torchphase.models.yin import Yin
from torchphase.priors.dictionary import Dictionary, Templates
from torchphase.priors.dictionary_learning import learn_dictionary

__all__ = [
    "NMF",
    "Analysis",
    "ComplexBasis",
    "ComplexBasisFit",
    "Component",
    "Curves",
    "Dictionary",
    "EmbeddingICA",
    "Fit",
    "HarmonicAR",
    "Heatmap",
    "Initialiser",
    "Model",
    "Partials",
    "Periodic",
    "PhaseOffsets",
    "SMethod",
    "Scene",
    "Separation",
    "Series",
    "Start",
    "Templates",
    "Transcription",
    "Yin",
    "learn_dictionary",
]
