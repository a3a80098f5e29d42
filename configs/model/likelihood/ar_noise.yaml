_target_: torchphase.losses.ARNoise
order: 12  # of the filter that it fits to each frame of a spectrogram
