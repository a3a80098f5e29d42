_target_: torchphase.data.Stems
root: ???  # holds <piece>/<part>.flac or .wav, with <piece>/notes.csv
pieces: null  # such as [choir,trios/brahms]; all by default
