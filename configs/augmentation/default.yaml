# Chances from 0 to 1, unless a unit is given.
_target_: torchphase.data.Augmentation
remix: 0.3  # drop a part, or add one from another crop
gain: 3.0  # dB: the standard deviation of each stem's level
quiet: 0.08  # one stem, by 8 to 22 dB
transpose: 0.8
semitones: 4.0  # the range of that, either way
wander: 0.2  # of a stem's pitch
double: 0.08  # several players to a stem
stereo: 0.1
room: 0.3
rooms: null  # a folder of impulse responses, for half of those rooms; the others are simulated
noise: 0.15  # hiss, rumble or drum-like bursts
timing: 0.025  # seconds: the largest standard deviation of the errors in onsets
tuning: 15.0  # cents: and of those in pitch
short_notes: 0.08  # a part sounds on past its written offsets
wrong_notes: 0.005  # for each note
unwritten: 0.08  # some parts have no notes
