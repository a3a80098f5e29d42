"""Notes, and what can be done with them before any model is fitted."""

from torchphase.score.alignment import align
from torchphase.score.checking import Checked, check_notes
from torchphase.score.notes import Notes

__all__ = ["Checked", "Notes", "align", "check_notes"]
