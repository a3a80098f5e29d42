_target_: torchphase.data.Published
layout: slakh
root: ???  # holds train/Track00001 and the others
split: null  # train, validation, test or all; by default each command takes its own
pieces: null  # such as [1,2]; all by default
