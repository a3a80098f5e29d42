"""The Lightning module that learns weights, and its objectives."""

from torchphase.training.learner import Learner
from torchphase.training.objectives import HeldOutLikelihood, Objective, SiSdr, TranscriptionLoss
from torchphase.training.schedules import trapezoid

__all__ = ["HeldOutLikelihood", "Learner", "Objective", "SiSdr", "TranscriptionLoss", "trapezoid"]
