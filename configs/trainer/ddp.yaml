# Every GPU of each node, or as many CPU processes as `devices` says.
accelerator: auto
devices: auto
num_nodes: 1
strategy: ddp
