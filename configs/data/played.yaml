_target_: torchphase.data.Played
bank: null  # a folder of single notes with an index.csv, or a list of them
soundfonts: null  # such as [a.sf2,b.sf3]; additive synthesis plays what they and the bank lack
scores: null  # a folder of scores or MIDI files; by default all music is generated
generated: 0.5  # the share of the music that is generated when scores are given too
drums: 0.08  # the chance that a drummer joins in
unpitched: 0.0  # the chance of drums, speech or noise alone
conditions: null  # an Augmentation for every piece; +augmentation@data.conditions=recording adds one
held_out: []  # name patterns of the sample sets, SoundFonts and scores to hold out
split: training  # training uses all but the held-out material; held_out uses only that
pieces: 10  # how many pieces evaluate gets; training generates a new one for each crop
seconds: 10.0
sample_rate: 16000
seed: 0
