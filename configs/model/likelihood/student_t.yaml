_target_: torchphase.losses.StudentT
degrees: 8.0  # degrees of freedom; fewer give heavier tails
