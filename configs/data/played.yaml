_target_: torchphase.data.Played
bank: null  # a folder of single notes with an index.csv, or a list of them
soundfonts: null  # such as [a.sf2,b.sf3]; additive synthesis plays what they and the bank lack
scores: null  # a folder of scores or MIDI files; by default all music is generated
generated: 0.5  # the share of the music that is generated although there are scores
drums: 0.08  # the chance that a drummer joins in
unpitched: 0.0  # the chance of drums, speech or noise alone
conditions: null  # an Augmentation for every piece; +augmentation@data.conditions=recording adds one
held_out: []  # patterns for the names of sets, SoundFonts and scores
split: training  # all but those, or held_out for only those
pieces: 10  # for evaluate; each training crop is new
seconds: 10.0
sample_rate: 16000
seed: 0
