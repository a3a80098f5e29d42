"""Notes, and what can be done with them before any model is fitted."""

from torchphase.score.alignment import align
from torchphase.score.checking import Checked, check_notes
from torchphase.score.factors import Factors
from torchphase.score.notes import Notes
from torchphase.score.slots import Slots

__all__ = ["Checked", "Factors", "Notes", "Slots", "align", "check_notes"]
