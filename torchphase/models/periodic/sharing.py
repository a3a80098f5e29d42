"""Each source's share of what the model leaves: partials that decay or turn on their own."""

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.delay import delay_and_sum, padded_size, steering
from torchphase.dsp.masks import soft_masks
from torchphase.dsp.phasors import magnitude, power
from torchphase.models.periodic.scene import Scene
from torchphase.models.periodic.updates import SILENCE

WINDOW = 0.093
"""Seconds. A longer window resolves low notes a little better, but smears their attacks."""


def with_shares(scene: Scene, sources: Tensor, residual: Tensor, reserve: Tensor) -> Tensor:
    """The scene's sources, each with its share of ``residual[recordings, channels, samples]``.

    Table 1's non-parametric estimate adds all of the residual's beam to a source. Here each
    time-frequency bin of it is split by the magnitudes of the sources that reach that beam.
    Sharing each channel instead, as ``complex_basis`` does, loses 1 dB with two microphones.
    """
    grid = scene.grid
    stft = Stft.from_seconds(grid.sample_rate, window=WINDOW, hop=WINDOW / 3)
    gain = scene.gain.abs().transpose(0, 1)
    leaks = gain @ gain.mT / (power(gain).sum(2, keepdim=True) + SILENCE)
    leaks = leaks.triu(1) + leaks.tril(-1)

    def shares(spectra: Tensor, beams: Tensor) -> Tensor:
        claims = magnitude(spectra)
        rivals = (leaks @ claims.flatten(2)).view_as(claims) + reserve * magnitude(beams)
        return beams * soft_masks(claims[None], rivals)[0]

    operands = stft(sources.transpose(0, 1)), stft(_beams(scene, residual))
    gained = stft.inverse_of(shares, operands, grid.length, grid.ends[:, None])
    return sources + gained.transpose(0, 1)


def _beams(scene: Scene, residual: Tensor) -> Tensor:
    """The residual as it would sound at each part's source; of one channel, only once."""
    if residual.shape[1] == 1:
        return residual
    size = padded_size(scene.grid.length, scene.reach)
    spectra = torch.fft.rfft(residual, size)
    responses = (steering(*place, size) for place in zip(scene.delay, scene.gain, strict=True))
    beams = [torch.fft.irfft(delay_and_sum(spectra, response), size) for response in responses]
    return scene.grid.cropped(torch.stack(beams, 1))
