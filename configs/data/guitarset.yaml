_target_: torchphase.data.Published
layout: guitarset
root: ???  # holds annotation and audio_mono-mic
pieces: null  # such as [05_*], the sixth player; all by default
