"""Where the tuned constants begin. A misfit is a note's error power over its own power."""

from dataclasses import dataclass

from torchphase.optim.parameters import Scalar


@dataclass(frozen=True)
class PeriodicConstants:
    # The amplitude, in seconds
    amplitude_span: Scalar = 0.12  # over which it is smoothed at a misfit of 1
    attack: Scalar = 0.1  # one that moves by its own size in less time than this is let go
    edge: Scalar = 0.04  # within about this of a written onset or offset,
    edge_stiffness: Scalar = 0.03  # this share of the stiffness holds
    margin: Scalar = 0.05  # outside the written span, at which it is halved at a misfit of 1

    # The warp. Its stiffness smooths that of a 440 Hz sine over about 20 ms at a misfit of 1.
    warp_stiffness: Scalar = 2.2e-3  # s³: the price of a change of pitch, times the frequency
    warp_damping: Scalar = 0.001  # under this share of a note's mean power it hardly moves
    longest_step: Scalar = 1.0  # radians of a typical partial; beyond that the slope misleads

    # The residual's claim on itself, so that noise far from any partial stays there
    reserve: Scalar = 0.3
