"""The penalties on a voice's curves, which take the place of §5's window of varying length."""

import torch

from torchphase.models.periodic.constants import PeriodicConstants
from torchphase.models.periodic.voices import Knots


class Penalties:
    """Their weights at a misfit of 1. They are the same in every sweep and at every sample rate.

    Attributes:
        slope: ``[knots]``, on the amplitude's change over a frame. It eases at a note's ends.
        margin: ``[knots]``, on the amplitude outside the written span.
        curvature: ``[knots]``, on the change of pitch from a frame to the next.
        attack: The frames in which the amplitude may move by its own size before it is let go.
        damping: On a step of the warp, in radians of a typical partial.
        longest_step: The bound on that step.
    """

    def __init__(self, knots: Knots, c: PeriodicConstants) -> None:
        ease = 1 - (1 - c.edge_stiffness) * torch.exp(-(knots.inside / c.edge).square())
        self.slope = (c.amplitude_span / knots.period) ** 2 * ease * knots.link
        self.margin = (knots.outside / c.margin).square()
        two_frames = knots.link * knots.link.roll(-1)
        self.curvature = c.warp_stiffness / knots.period**3 / knots.cycles * two_frames
        self.attack = c.attack / knots.period
        self.damping = c.warp_damping
        self.longest_step = c.longest_step
