"""Periodic sources with a global amplitude and time warp, after Triki and Slock."""

from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.periodic.model import Periodic

__all__ = ["Periodic", "PeriodicFit"]
