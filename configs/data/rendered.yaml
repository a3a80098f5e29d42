_target_: torchphase.data.Rendered
soundfonts: ???  # such as [a.sf2,b.sf3]
midi: null  # a folder of MIDI files; by default the music is generated
pieces: 10  # how many pieces evaluate gets; training generates a new one for each crop
seconds: 10.0
sample_rate: 32000
seed: 0
