_target_: torchphase.losses.Gaussian
