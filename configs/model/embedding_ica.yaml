_target_: torchphase.models.EmbeddingICA
start: null  # seconds; null takes the loudest excerpt
duration: 0.1  # seconds of the excerpt
window: 200  # rows of the delay embedding; null chooses the number automatically
components: 30  # the largest number of components
contrast: kurtosis  # or logcosh, gaussian
iterations: 200  # the largest number of FastICA iterations
tolerance: 0.0001  # stop when the cosine between successive directions is this close to 1
seed: 0  # the random seed of the starting directions
