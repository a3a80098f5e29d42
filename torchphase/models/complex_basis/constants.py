"""The solver's constants, trained through it by scripts/tune_constants.py. Change them together."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """All are positive. Variances are relative to a note's power, or to the mixture's."""

    # The start
    start_between: float = 0.00416  # level of the NMF's templates between partials
    start_claim: float = 1.2  # exponent of a partial's magnitude in its claim on a bin
    start_share: float = 0.347  # exponent of its share of the bin, in its first amplitude
    start_trust: float = 0.279  # and in how far it is trusted

    # The variance of all that is no partial, in proportion to
    floor_factors: float = 0.000927  # the NMF's power in the bin
    floor_frame: float = 0.0322  # the frame's power
    floor_mean: float = 0.003  # the recording's power

    # Templates from the part's other notes and the dictionary
    least_trust: float = 0.0199  # of a wholly buried partial
    pitch_reach: float = 0.349  # semitones over which another note's say falls to 1/e
    own_weight: float = 0.236  # a note's say in its own amplitudes, where another has 1
    dictionary_weight: float = 5.01  # the say of a well-known entry
    pool_contrast: float = 0.313  # exponent that stresses where the pool differs from the note
    chance_notes: float = 0.105  # imagined notes of random phase
    phase_weight: float = 0.932  # length of the prior's mean, for offsets that always repeat
    template_variance: float = 0.365  # around that mean

    # The variance of a partial's slow drift, per step
    drift: float = 0.000397
    drift_slope: float = 0.805  # exponent of the partial's number
    drift_exponent: float = 0.342  # exponent of its power
    drift_attack: float = 0.811  # added share in an attack
    drift_vibrato: float = 16.2  # and per unit of vibrato

    # The variance by which a partial strays from frame to frame, in proportion to
    stray_mean: float = 0.105  # its power
    stray_level: float = 0.0119  # its expected power at the note's smoothed level
    stray_own: float = 0.729  # its last misfit
    stray_note: float = 0.355  # the whole note's last misfit
    stray_slope: float = 1.39  # exponent of the partial's number
    stray_attack: float = 1.76  # added share in an attack
    stray_release: float = 1.63  # in a release
    stray_vibrato: float = 1.06  # and per unit of vibrato
    release_start: float = 0.0785  # seconds before the written offset

    # Smoothness of gain and phase
    gain_stiffness: float = 265.0
    gain_edges: float = 955.0  # how much looser it is in attack and release
    gain_outside: float = 41.4  # pull to zero outside the written note
    phase_stiffness: float = 16.6

    # Over-relaxation of the closed-form steps
    gain_step: float = 1.43
    phase_step: float = 1.11
    gauge_step: float = 1.93

    # Sharing out the leftover
    leftover_between: float = 0.00229  # level of its templates between partials
    leftover_tail: float = 0.77  # weight of a note's claim after it has sounded
    leftover_means: float = 2.1  # weight of the means' power beside that NMF's
    unclaimed: float = 0.006  # the residual's claim
