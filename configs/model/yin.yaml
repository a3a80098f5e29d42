_target_: torchphase.models.Yin
fmin: 40.0  # Hz; a frame lasts two of its periods
fmax: 2100.0  # Hz
hop: 0.01  # seconds
threshold: 0.1  # the period is the first dip that comes this near to the deepest
voicing: 0.3  # frames of lower aperiodicity are voiced
