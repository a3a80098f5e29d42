accelerator: cuda
devices: 1  # or [2] for the third
num_nodes: 1
strategy: auto
