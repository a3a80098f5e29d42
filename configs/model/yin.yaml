_target_: torchphase.models.Yin
fmin: 40.0  # the lowest pitch in Hz; a frame lasts two of its periods
fmax: 2100.0  # Hz
hop: 0.01  # seconds
threshold: 0.1  # take the first dip of the difference function within this of the deepest
voicing: 0.3  # a frame is voiced if its aperiodicity is below this
