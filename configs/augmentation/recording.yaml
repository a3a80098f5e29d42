# Simulates rooms, microphones and codecs, and keeps the notes correct. default.yaml explains the keys.
_target_: torchphase.data.Augmentation
remix: 0.08
gain: 3.0
quiet: 0.08
transpose: 0.5
semitones: 3.0
wander: 0.0
double: 0.0
stereo: 0.0
room: 0.65
rooms: null
noise: 0.25
colour: 3.0  # dB: the standard deviation of each stem's equalisation
hum: 0.12  # add mains hum, 25 to 50 dB below the music
mp3: 0.08  # encode as MP3 at 16 to 64 kbit/s
