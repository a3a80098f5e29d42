_target_: torchphase.models.NMF
solver: closed_form  # or autograd
window: 0.0929  # seconds
hop: 0.023225
iterations: 10
exponent: 1.5  # the power to which magnitudes are raised in the masks
lead: 0.03  # seconds by which a note may sound before its onset,
release: 0.1  # and after its offset
