defaults:
  - separate
  - _self_

gain: null  # dB by part, such as {violin:-6}; residual counts as a part
mute: null  # parts to leave out, such as [violin]
pan: null  # by part, from -1 on the left to 1 on the right
speed: 1.0  # such as 0.8, at the same pitch
shift: 0.0  # semitones, at the same speed
retune: 0.0  # how far to pull each note to the ensemble's own tuning, from 0 to 1
practice: false  # also write practice/<part>.wav, with that part loud and the others soft
