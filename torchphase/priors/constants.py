"""Where the constants of `FixedPrior` begin. They were trained through the solver, together."""

from dataclasses import dataclass

from torchphase.optim.parameters import Scalar


@dataclass(frozen=True)
class PriorConstants:
    """All are positive. Variances are relative to a note's power, or to the mixture's."""

    # The variance of all but the partials, in proportion to
    floor_factors: Scalar = 0.000229  # the NMF's power in the bin
    floor_frame: Scalar = 0.0299  # the frame's power
    floor_passage: Scalar = 0.0414  # the power around the frame

    # Templates from the part's other notes and the dictionary
    least_trust: Scalar = 0.0153  # of a wholly buried partial
    pitch_reach: Scalar = 0.629  # semitones over which another note's weight falls to 1/e
    own_weight: Scalar = 0.209  # the weight of a note's own amplitudes, where another has 1
    dictionary_weight: Scalar = 1.0  # not as trained: more helps short clips and harms whole pieces
    pool_contrast: Scalar = 0.372  # exponent that stresses where the pool differs from the note
    chance_notes: Scalar = 0.107  # imagined notes of random phase
    phase_weight: Scalar = 0.936  # length of the prior's mean, for offsets that always repeat
    template_variance: Scalar = 0.635  # around that mean

    # The variance of a partial's slow drift, per step
    drift: Scalar = 0.000158
    drift_slope: Scalar = 1.92  # exponent of the partial's number
    drift_exponent: Scalar = 0.629  # exponent of its power
    drift_attack: Scalar = 5.46  # added share in an attack
    drift_vibrato: Scalar = 33.4  # and per unit of vibrato

    # The variance by which a partial strays from frame to frame, in proportion to
    stray_mean: Scalar = 0.128  # its power
    stray_level: Scalar = 0.0069  # its expected power at the note's smoothed level
    stray_own: Scalar = 0.862  # its last misfit
    stray_note: Scalar = 0.00816  # the whole note's last misfit
    stray_slope: Scalar = 1.72  # exponent of the partial's number
    stray_attack: Scalar = 0.7  # added share in an attack
    stray_release: Scalar = 3.55  # in a release
    stray_vibrato: Scalar = 0.826  # and per unit of vibrato
    release_start: Scalar = 0.0281  # seconds before the written offset

    # Smoothness of gain and phase
    gain_stiffness: Scalar = 203.0
    gain_edges: Scalar = 15100.0  # how much looser it is in attack and release
    gain_outside: Scalar = 32.1  # pull to zero outside the written note
    phase_stiffness: Scalar = 13.2

    # Sharing out the leftover
    leftover_between: Scalar = 6.53e-05  # level of its templates between partials
    leftover_tail: Scalar = 0.775  # weight of a note's claim after it has sounded
    leftover_means: Scalar = 9.03  # weight of the means' power beside that NMF's
    unclaimed: Scalar = 0.0332  # the residual's claim
