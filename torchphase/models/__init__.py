"""The signal models. Each is a `Model`; none knows of files, Hydra or Lightning."""

from torchphase.models.base import Model
from torchphase.models.complex_basis import ComplexBasis
from torchphase.models.dictionary import Dictionary
from torchphase.models.learning import learn_dictionary
from torchphase.models.nmf import NMF
from torchphase.models.results import (
    Analysis,
    Curves,
    Heatmap,
    Separation,
    Series,
    Templates,
    Transcription,
)

__all__ = [
    "NMF",
    "Analysis",
    "ComplexBasis",
    "Curves",
    "Dictionary",
    "Heatmap",
    "Model",
    "Separation",
    "Series",
    "Templates",
    "Transcription",
    "learn_dictionary",
]
