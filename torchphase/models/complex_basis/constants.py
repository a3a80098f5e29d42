from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    start_between: float = 0.00416
    start_share: float = 0.347
    start_trust: float = 0.279
    floor_factors: float = 0.000927
    floor_frame: float = 0.0322
    least_trust: float = 0.0199
    pitch_reach: float = 0.349
    own_weight: float = 0.236
    pool_contrast: float = 0.313
    dictionary_weight: float = 5.01
    chance_notes: float = 0.105
    phase_weight: float = 0.932
    template_variance: float = 0.365
    release_start: float = 0.0785
    drift: float = 0.000397
    drift_slope: float = 0.805
    drift_exponent: float = 0.342
    drift_attack: float = 0.811
    drift_vibrato: float = 16.2
    stray_mean: float = 0.105
    stray_level: float = 0.0119
    stray_slope: float = 1.39
    stray_attack: float = 1.76
    stray_release: float = 1.63
    stray_vibrato: float = 1.06
    stray_own: float = 0.729
    stray_note: float = 0.355
    gain_stiffness: float = 265.0
    gain_edges: float = 955.0
    gain_outside: float = 41.4
    phase_stiffness: float = 16.6
    gain_step: float = 1.43
    phase_step: float = 1.11
    gauge_step: float = 1.93
    leftover_between: float = 0.00229
    leftover_tail: float = 0.77
    unclaimed: float = 0.006
    leftover_means: float = 2.1
    start_claim: float = 1.2
    floor_mean: float = 0.003
