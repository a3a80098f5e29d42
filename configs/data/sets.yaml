# Combines any data sets. +data@data.sets.NAME=GROUP adds a set, and +data.weights.NAME its weight.
_target_: torchphase.data.Mixed
sets: {}
weights: {}
