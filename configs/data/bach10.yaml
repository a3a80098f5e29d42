_target_: torchphase.data.Bach10
root: ???
pieces: null  # such as [1,2]; all by default
