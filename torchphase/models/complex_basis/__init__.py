"""The polyphonic phase model: Eq. 8 of Kirchhoff, Badeau and Dixon (2014)."""

from torchphase.models.complex_basis.model import ComplexBasis

__all__ = ["ComplexBasis"]
