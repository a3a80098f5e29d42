"""The polyphonic phase model: Eq. 8 of Kirchhoff, Badeau and Dixon (2014), and other components."""

from torchphase.models.complex_basis.components import Component, Scene
from torchphase.models.complex_basis.fit import ComplexBasisFit
from torchphase.models.complex_basis.model import ComplexBasis
from torchphase.models.complex_basis.partials import Partials
from torchphase.models.complex_basis.start import Initialiser, Start

__all__ = [
    "ComplexBasis",
    "ComplexBasisFit",
    "Component",
    "Initialiser",
    "Partials",
    "Scene",
    "Start",
]
