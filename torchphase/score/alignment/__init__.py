"""Timing a score to a recording."""

from torchphase.score.alignment.accuracy import onset_errors
from torchphase.score.alignment.aligner import Alignment, align

__all__ = ["Alignment", "align", "onset_errors"]
