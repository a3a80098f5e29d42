"""Where the constants of the start and the solver begin. They were trained with the prior's."""

from dataclasses import dataclass

from torchphase.optim.parameters import Scalar


@dataclass(frozen=True)
class SolverConstants:
    """All are positive."""

    # The start
    start_between: Scalar = 0.00642  # level of the NMF's templates between partials
    start_claim: Scalar = 1.88  # exponent of a partial's magnitude in its claim on a bin
    start_share: Scalar = 0.461  # exponent of its share of the bin, in its first amplitude
    start_trust: Scalar = 0.437  # and in how far it is trusted

    # Over-relaxation of the steps
    gain_step: Scalar = 1.42
    phase_step: Scalar = 1.32
    gauge_step: Scalar = 2.09
