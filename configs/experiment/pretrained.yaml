# @package _global_
# The recipe of the weights that ship. docs/weights.md says what the two folders must hold.
defaults:
  - /data@data.sets.bach10: bach10
  - override /data: mixed
  - override /model/prior: learned
  - override /objective: si_sdr
  - override /optimizer: soap

recordings: ${oc.env:TORCHPHASE_DATA}
soundfonts: /usr/share/sounds
data:
  sets:
    rendered:
      soundfonts:
        - ${soundfonts}/sf2/FluidR3_GM.sf2
        - ${soundfonts}/sf3/MuseScore_General.sf3
    bach10:
      root: ${recordings}/bach10
      pieces: [1, 2, 4]
    stems:
      root: ${recordings}/ensembles
      pieces: [choir/quartet_1]
  weights:
    rendered: 0.55
    bach10: 0.3
    stems: 0.15
augmentation:
  rooms:
    - ${recordings}/rooms/rymer_auditorium.flac
    - ${recordings}/rooms/st_margarets_church.flac
validation: 0.0
validation_crops: 12
keep: last  # nothing is held out, so the validation crops only show the progress
epoch_steps: 250
batch_size: 1
crop: 5.0
trainer:
  max_steps: 7500
vary:
  iterations: [3, 4, 5, 5, 5, 5, 5, 5, 8, 15]
