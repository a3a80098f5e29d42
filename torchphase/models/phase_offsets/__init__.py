"""The one-voice model of Kirchhoff, Badeau and Dixon (2014): partials in lockstep."""

from torchphase.models.phase_offsets.activity import PitchActivity
from torchphase.models.phase_offsets.fit import PhaseOffsetFit
from torchphase.models.phase_offsets.model import PhaseOffsets

__all__ = ["PhaseOffsetFit", "PhaseOffsets", "PitchActivity"]
