_target_: torchphase.data.Published
layout: cocochorales
root: ???  # holds train/string_track000001 and the others
split: null  # train, validation, test or all; by default each command takes its own
pieces: null  # such as [brass_*]; all by default
