"""The Lightning modules that learn dictionaries and weights, and their objectives."""

from torchphase.training.objectives import HeldOutLikelihood, SiSdr
from torchphase.training.schedules import trapezoid

__all__ = ["HeldOutLikelihood", "SiSdr", "trapezoid"]
