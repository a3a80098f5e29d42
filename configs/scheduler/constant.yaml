_target_: torchphase.training.trapezoid
steps: ${oc.select:trainer.max_steps,-1}
warmup: 0
decay: 0.0
