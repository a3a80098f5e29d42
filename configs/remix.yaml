defaults:
  - separate
  - _self_

gain: null  # dB to add to each named part or to the residual, such as {violin:-6}
mute: null  # parts to leave out, such as [violin]
pan: null  # each named part's position, from -1 (left) to 1 (right), such as {violin:-1}
speed: 1.0  # a factor, such as 0.8; the pitch stays the same
shift: 0.0  # semitones to transpose by; the speed stays the same
retune: 0.0  # how far to correct each note's intonation, from 0 (not at all) to 1 (fully)
practice: false  # also write practice/<part>.wav, with that part loud and the others soft
