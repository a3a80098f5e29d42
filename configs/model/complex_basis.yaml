defaults:
  - likelihood: gaussian
  - prior: fixed
  - _self_

_target_: torchphase.models.ComplexBasis
solver: closed_form  # or autograd
iterations: 5
window: 0.058  # seconds
hop: 0.0232
partials: 12  # fitted with their phase, up to the bandwidth in Hz
bandwidth: 4400.0
lead: 0.06  # seconds by which a note may sound before its onset,
release: 0.12  # and after its offset
