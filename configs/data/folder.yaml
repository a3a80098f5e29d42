_target_: torchphase.data.Folder
root: ???
