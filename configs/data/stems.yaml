_target_: torchphase.data.Stems
root: ???  # holds <piece>/<part>.flac or .wav, with <piece>/notes.csv or without
pieces: null  # such as [choir,trios/brahms]; all by default
transcribe: true  # take pieces without notes too, and label them with the shipped transcriber
cache: null  # where those labels are kept; by default ~/.cache/torchphase/notes
