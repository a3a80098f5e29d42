_target_: torchphase.data.Published
layout: maestro
root: ???  # holds maestro-v3.0.0.csv and a folder for each year
split: null  # train, validation, test or all; by default each command takes its own
pieces: null  # such as [*_2018_*]; all by default
