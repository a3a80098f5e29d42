defaults:
  - likelihood: gaussian
  - prior: pretrained
  - series: stiff_string
  - components: null  # Eq. 8 alone
  - initialiser: null
  - transcriber: null  # the shipped one
  - _self_

_target_: torchphase.models.ComplexBasis
solver: closed_form  # or autograd
iterations: 5
window: 0.058  # seconds
hop: 0.0232
adaptive_window: true  # adapt the default window and hop to the music; other values stay as given
partials: 12  # partials of each note that are fitted with their phase, up to `bandwidth` Hz
bandwidth: 4400.0
lead: 0.06  # seconds by which a note may sound before its onset,
release: 0.12  # and after its offset
unwritten: 0.12  # transcribe missing parts if more than this share of the power is unexplained; 1 never does
