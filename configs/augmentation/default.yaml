# Each value is the probability of that change, from 0 to 1, unless its comment gives a unit.
_target_: torchphase.data.Augmentation
remix: 0.3  # drop a part, or add one from another crop
gain: 3.0  # dB: the standard deviation of each stem's level
quiet: 0.08  # turn one stem down by 8 to 22 dB
transpose: 0.8  # play faster or slower, which also changes the pitch
semitones: 4.0  # the largest transposition, up or down
wander: 0.2  # let a stem's pitch drift
double: 0.08  # make one stem sound like several players
stereo: 0.1
room: 0.3
rooms: null  # a folder of impulse responses, used for half of the rooms; the rest are simulated
noise: 0.15  # hiss, rumble or drum-like bursts
timing: 0.025  # seconds: the largest standard deviation of the errors in onsets
tuning: 15.0  # cents: the largest standard deviation of the errors in pitch
short_notes: 0.08  # a part's notes end earlier than its sound
wrong_notes: 0.005  # for each note: leave it out, or move it by a semitone
unwritten: 0.08  # some parts have no notes
