_target_: torch.optim.AdamW
lr: 0.006
betas: [0.9, 0.98]
weight_decay: 0.01  # it draws the constants towards 1 too
