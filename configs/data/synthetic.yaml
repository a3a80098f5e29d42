_target_: torchphase.data.Synthetic
pieces: 4
chords: 12
sample_rate: 22050
seed: 0
