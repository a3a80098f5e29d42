# Adam in the eigenbasis of Shampoo (Vyas et al., 2024). It needs the extra `soap`.
_target_: pytorch_optimizer.SOAP
lr: 0.005
betas: [0.95, 0.99]
weight_decay: 0.0
precondition_frequency: 10
