# Give data.sets.stems.root and data.sets.rendered.soundfonts. +data@data.sets.NAME=GROUP adds a set.
defaults:
  - /data@sets.stems: stems
  - /data@sets.rendered: rendered
  - _self_

_target_: torchphase.data.Mixed
weights:  # how often training draws from each set
  stems: 1.0
  rendered: 1.0
