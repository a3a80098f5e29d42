_target_: torchphase.data.Published
layout: urmp
root: ???  # holds 01_Jupiter_vn_vc and the others
pieces: null  # such as [1,12]; all by default
