accelerator: cuda
devices: 1  # the number of GPUs, or a list of indices such as [2] for the third GPU
num_nodes: 1
strategy: auto
