"""Each source's share of what the model leaves: partials that decay or turn on their own."""

from itertools import cycle

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.delay import delay_and_sum, padded_size, steering
from torchphase.dsp.masks import soft_masks
from torchphase.dsp.phasors import magnitude, power
from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.periodic.updates import SILENCE

WINDOW = 0.093
"""Seconds. A longer window parts low notes a little better, but smears their attacks."""


def with_shares(fit: PeriodicFit, sources: Tensor, residual: Tensor, reserve: Tensor) -> Tensor:
    """``sources[parts, samples]``, each with its share of ``residual[channels, samples]``.

    Table 1's non-parametric estimate adds all of the residual's beam to a source. Here each
    time-frequency bin of it is split by the magnitudes of the sources that reach that beam.
    Sharing each channel instead, as ``complex_basis`` does, loses 1 dB with two microphones.
    """
    stft = Stft.from_seconds(fit.grid.sample_rate, window=WINDOW, hop=WINDOW / 4)
    claims = torch.stack([magnitude(stft(source)) for source in sources])
    gain = fit.gain.abs()
    leaks = gain @ gain.T / (power(gain).sum(1, keepdim=True) + SILENCE)
    leaks = leaks.triu(1) + leaks.tril(-1)
    beams = ((left, reserve * magnitude(left)) for left in map(stft, _beams(fit, residual)))
    shares = (
        left * soft_masks(claim[None], torch.tensordot(leak, claims, 1) + unclaimed)[0]
        for claim, leak, (left, unclaimed) in zip(
            claims, leaks, cycle(beams) if len(residual) == 1 else beams, strict=False
        )
    )
    return sources + torch.stack([*stft.inverses(shares, fit.grid.length)])


def _beams(fit: PeriodicFit, residual: Tensor) -> list[Tensor]:
    """The residual as it would sound at each part's source; of one channel, only once."""
    if len(residual) == 1:
        return [residual[0]]
    size = padded_size(fit.grid.length, fit.reach)
    spectra = torch.fft.rfft(residual, size)
    responses = (steering(*place, size) for place in zip(fit.delay, fit.gain, strict=True))
    beams = (torch.fft.irfft(delay_and_sum(spectra, response), size) for response in responses)
    return [beam[: fit.grid.length] for beam in beams]
