_target_: torchphase.models.Periodic
solver: closed_form  # or autograd
iterations: 6  # sweeps over all sources
amplitude: least_squares  # or energy
frequencies: null  # Hz, such as [82,92,116], in place of the notes of one held chord
spacing: null  # metres between neighbouring microphones; needed to estimate directions
max_delay: 0.003  # the largest delay between channels in seconds, if `spacing` is not given
share_residual: true  # false leaves all that the model cannot express in the residual
hop: 0.0025  # seconds between the control points of the amplitude and the time warp
partials: 128  # the largest number of partials in a source's periodic waveform
max_glide: 6000.0  # cents per second by which a frequency may change
lead: 0.04  # seconds by which a note may sound before its onset,
release: 0.1  # and after its offset
