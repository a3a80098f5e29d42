_target_: torch.optim.Adam
lr: 0.006
betas: [0.9, 0.98]
