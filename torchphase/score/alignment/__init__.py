"""Timing a score to a recording."""

from torchphase.score.alignment.accuracy import onset_errors

__all__ = ["onset_errors"]
