_target_: torchphase.training.trapezoid
steps: ${oc.select:trainer.max_steps,-1}
warmup: 10  # steps
decay: 0.5  # the share of the steps over which the rate falls to zero
