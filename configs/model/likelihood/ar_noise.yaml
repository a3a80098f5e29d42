_target_: torchphase.losses.ARNoise
order: 12  # the order of the autoregressive filter that is fitted to each frame
