"""Each source's share of what the model leaves: partials that decay or turn on their own."""

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.delay import delay_and_sum, padded_size, steering
from torchphase.dsp.masks import soft_masks
from torchphase.dsp.phasors import magnitude, power
from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.periodic.updates import SILENCE

WINDOW = 0.093
"""Seconds. A longer window resolves low notes a little better, but smears their attacks."""


def with_shares(fit: PeriodicFit, sources: Tensor, residual: Tensor, reserve: Tensor) -> Tensor:
    """``sources[parts, samples]``, each with its share of ``residual[channels, samples]``.

    Table 1's non-parametric estimate adds all of the residual's beam to a source. Here each
    time-frequency bin of it is split by the magnitudes of the sources that reach that beam.
    Sharing each channel instead, as ``complex_basis`` does, loses 1 dB with two microphones.
    """
    stft = Stft.from_seconds(fit.grid.sample_rate, window=WINDOW, hop=WINDOW / 3)
    gain = fit.gain.abs()
    leaks = gain @ gain.T / (power(gain).sum(1, keepdim=True) + SILENCE)
    leaks = leaks.triu(1) + leaks.tril(-1)

    def shares(spectra: Tensor, beams: Tensor) -> Tensor:
        claims = magnitude(spectra)
        rivals = torch.tensordot(leaks, claims, 1) + reserve * magnitude(beams)
        return beams * soft_masks(claims[None], rivals)[0]

    operands = stft(sources), stft(_beams(fit, residual))
    return sources + stft.inverse_of(shares, operands, fit.grid.length)


def _beams(fit: PeriodicFit, residual: Tensor) -> Tensor:
    """The residual as it would sound at each part's source; of one channel, only once."""
    if len(residual) == 1:
        return residual
    size = padded_size(fit.grid.length, fit.reach)
    spectra = torch.fft.rfft(residual, size)
    responses = (steering(*place, size) for place in zip(fit.delay, fit.gain, strict=True))
    beams = (torch.fft.irfft(delay_and_sum(spectra, response), size) for response in responses)
    return torch.stack([beam[: fit.grid.length] for beam in beams])
