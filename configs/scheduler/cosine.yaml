_target_: torch.optim.lr_scheduler.CosineAnnealingLR
T_max: ${oc.select:trainer.max_steps,1}
