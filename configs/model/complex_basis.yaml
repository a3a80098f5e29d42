defaults:
  - likelihood: gaussian
  - prior: fixed
  - series: stiff_string
  - _self_

_target_: torchphase.models.ComplexBasis
solver: closed_form  # or autograd
iterations: 5
window: null  # seconds; by default 0.058, and less for fast or high music
hop: null  # by default 0.0232, changed as the default window is
partials: 12  # fitted with their phase, up to the bandwidth in Hz
bandwidth: 4400.0
lead: 0.06  # seconds by which a note may sound before its onset,
release: 0.12  # and after its offset
unwritten: 0.12  # the share of unexplained power above which the rest is transcribed; 1 is never
