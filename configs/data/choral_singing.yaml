_target_: torchphase.data.Published
layout: choral_singing
root: ???  # holds CSD_ER_alto_1.wav and the others
pieces: null  # such as [ER,LI]; all by default
