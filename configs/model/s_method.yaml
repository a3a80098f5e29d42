_target_: torchphase.models.SMethod
resolution: 60.0  # Hz between two components that must come apart
segment: null  # seconds decomposed at once; by default 6 / resolution
max_components: null  # keep the strongest so many; by default 64, or as many as fit in 400 MB
noise_floor: null  # dB from full scale of the weakest component; by default estimated
dynamic_range: 80.0  # dB under the strongest component at which the search ends anyway
gap: 0.15  # seconds for which a component may be hidden and still go on as one
skirts: true  # give a component the sidebands that its eigenvector leaves
