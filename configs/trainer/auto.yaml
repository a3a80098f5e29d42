# One CUDA device if there is one, and else the CPU.
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
