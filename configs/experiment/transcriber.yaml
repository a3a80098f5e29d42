# @package _global_
# The recipe of the transcriber that ships. docs/weights.md says what the two folders must hold.
defaults:
  - /data@data.sets.played: played
  - /data@data.sets.bach10: bach10
  - /data@data.sets.choir: stems
  - override /data: sets
  - override /data@validation_data: played
  - override /model/transcriber: learned
  - override /objective: transcription
  - override /optimizer: soap
  - override /augmentation: recording

recordings: ${oc.env:TORCHPHASE_DATA}
soundfonts: /usr/share/sounds/sf2
data:
  sets:
    played:
      bank: ${recordings}/notes
      soundfonts:
        - ${soundfonts}/FluidR3_GM.sf2
        - ${soundfonts}/MuseScore_General_Full.sf2
        - ${soundfonts}/TimGM6mb.sf2
      scores: ${recordings}/scores
      unpitched: 0.04
      held_out:
        - TimGM6mb.sf2
        - headroom
        - learman-*
        - karoryfer-bear*
        - ethan-winer
        - vocalset-f[89]*
        - vocalset-m1[01]*
        - s*-lc*
        - m*-sq*
    bach10:
      root: ${recordings}/bach10
      pieces: [1, 2, 4]
    choir:
      root: ${recordings}/ensembles
      pieces: [choir/quartet_1]
    phrases:
      _target_: torchphase.data.phrases.Phrases
      root: ${recordings}/notes
      held_out: ${data.sets.played.held_out}
  weights:
    played: 0.86
    bach10: 0.09
    choir: 0.025
    phrases: 0.025
validation_data:
  bank: ${data.sets.played.bank}
  soundfonts: ${data.sets.played.soundfonts}
  scores: ${data.sets.played.scores}
  held_out: ${data.sets.played.held_out}
  split: held_out
augmentation:
  rooms:
    - ${recordings}/rooms/rymer_auditorium.flac
    - ${recordings}/rooms/st_margarets_church.flac
optimizer:
  lr: 0.0035
  weight_decay: 0.02
  precondition_frequency: 20
scheduler:
  warmup: 50
  decay: 0.45
validation_crops: 48
keep: last
epoch_steps: 500
batch_size: 3
crop: 3.9
trainer:
  max_steps: 12500
  precision: bf16-mixed
  gradient_clip_val: 2.0
