_target_: torchphase.data.Augmentation
