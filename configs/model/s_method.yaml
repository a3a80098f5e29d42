_target_: torchphase.models.SMethod
resolution: 60.0  # the smallest distance in Hz at which two components are separated
segment: null  # seconds decomposed at once; by default 6 / resolution
max_components: null  # how many of the strongest to keep; by default 64, or what fits in 400 MB
noise_floor: null  # dB from full scale of the weakest component; by default estimated
dynamic_range: 80.0  # the search stops this many dB below the strongest component
gap: 0.15  # the longest interruption, in seconds, across which a component is continued
skirts: true  # also give each component the sidebands that its eigenvector misses
