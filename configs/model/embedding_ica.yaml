_target_: torchphase.models.EmbeddingICA
start: null  # seconds; null takes the loudest excerpt
duration: 0.1  # seconds of the excerpt
window: 200  # rows of the embedding; null takes the suggested number
components: 30  # at most
contrast: kurtosis  # or logcosh, gaussian
iterations: 200  # at most
tolerance: 0.0001  # of the cosine between a direction and its last
seed: 0  # of the starting directions
