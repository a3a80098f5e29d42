_target_: torchphase.data.Published
layout: musicnet
root: ???  # holds train_data and train_labels
split: null  # train, test or all; by default each command takes its own
pieces: null  # such as [2303,2382]; all by default
