_target_: torchphase.losses.LogComplex
