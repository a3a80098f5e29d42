defaults:
  - likelihood: log_complex
  - _self_

_target_: torchphase.models.PhaseOffsets
solver: closed_form  # or autograd
iterations: null  # 10 for closed_form, 100 for autograd
window: 0.0464  # seconds; longer if the lowest note needs it
hop: 0.01  # seconds
partials: 20  # how many are fitted
# Set the next three to false for the literal form of Kirchhoff et al. (2014).
weighted: true  # weigh bins by their magnitude
follow_pitch: true  # move the partials' spectral peaks with the pitch of each frame
search: true  # initialise the fundamental's phase from all partials, not from its own bin
borrow: 12  # semitones beyond each part's range that transcribe tries
