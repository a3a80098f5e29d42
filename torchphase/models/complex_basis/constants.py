"""The solver's constants, trained through it by scripts/tune_constants.py. Change them together."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """All are positive. Variances are relative to a note's power, or to the mixture's."""

    # The start
    start_between: float = 0.00642  # level of the NMF's templates between partials
    start_claim: float = 1.88  # exponent of a partial's magnitude in its claim on a bin
    start_share: float = 0.461  # exponent of its share of the bin, in its first amplitude
    start_trust: float = 0.437  # and in how far it is trusted

    # The variance of all that is no partial, in proportion to
    floor_factors: float = 0.000229  # the NMF's power in the bin
    floor_frame: float = 0.0299  # the frame's power
    floor_passage: float = 0.0414  # the power round the frame

    # Templates from the part's other notes and the dictionary
    least_trust: float = 0.0153  # of a wholly buried partial
    pitch_reach: float = 0.629  # semitones over which another note's say falls to 1/e
    own_weight: float = 0.209  # a note's say in its own amplitudes, where another has 1
    dictionary_weight: float = 1.0  # not as trained: more helps short clips and harms whole pieces
    pool_contrast: float = 0.372  # exponent that stresses where the pool differs from the note
    chance_notes: float = 0.107  # imagined notes of random phase
    phase_weight: float = 0.936  # length of the prior's mean, for offsets that always repeat
    template_variance: float = 0.635  # around that mean

    # The variance of a partial's slow drift, per step
    drift: float = 0.000158
    drift_slope: float = 1.92  # exponent of the partial's number
    drift_exponent: float = 0.629  # exponent of its power
    drift_attack: float = 5.46  # added share in an attack
    drift_vibrato: float = 33.4  # and per unit of vibrato

    # The variance by which a partial strays from frame to frame, in proportion to
    stray_mean: float = 0.128  # its power
    stray_level: float = 0.0069  # its expected power at the note's smoothed level
    stray_own: float = 0.862  # its last misfit
    stray_note: float = 0.00816  # the whole note's last misfit
    stray_slope: float = 1.72  # exponent of the partial's number
    stray_attack: float = 0.7  # added share in an attack
    stray_release: float = 3.55  # in a release
    stray_vibrato: float = 0.826  # and per unit of vibrato
    release_start: float = 0.0281  # seconds before the written offset

    # Smoothness of gain and phase
    gain_stiffness: float = 203.0
    gain_edges: float = 15100.0  # how much looser it is in attack and release
    gain_outside: float = 32.1  # pull to zero outside the written note
    phase_stiffness: float = 13.2

    # Over-relaxation of the closed-form steps
    gain_step: float = 1.42
    phase_step: float = 1.32
    gauge_step: float = 2.09

    # Sharing out the leftover
    leftover_between: float = 6.53e-05  # level of its templates between partials
    leftover_tail: float = 0.775  # weight of a note's claim after it has sounded
    leftover_means: float = 9.03  # weight of the means' power beside that NMF's
    unclaimed: float = 0.0332  # the residual's claim
