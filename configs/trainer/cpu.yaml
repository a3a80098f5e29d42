accelerator: cpu
devices: 1  # processes
num_nodes: 1
strategy: auto
