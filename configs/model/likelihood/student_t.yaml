_target_: torchphase.losses.StudentT
degrees: 8.0  # of freedom; fewer give heavier tails
