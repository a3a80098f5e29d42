"""The marginal likelihood of f0, with the amplitudes integrated out under a Gaussian prior.

Random amplitudes on Hann bases add a lobe around each partial to the spectrum of the noise, so
Whittle's approximation gives the likelihood from one periodogram. The lobes of different partials
lie apart, so each partial's unknown prior variance is summed out by itself, and then their number.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.autoregression import coefficients_of, levinson
from torchphase.dsp.phasors import power
from torchphase.models.harmonic_ar.fit import QUIETEST_NOISE

BAND = 8000.0
"""Hz up to which the spectrum counts."""

PERIODS = 150.0
"""The length of a basis. A shorter one would let broad lobes pass for the noise between them."""

MISTUNING = 0.004
"""The share of its frequency by which a partial may stray: vibrato, or a stiff string."""

LEVELS = (0.0, 1e2, 1e4, 1e6)
"""Prior variances of a partial, as the height of its lobe over the noise."""

ABSENT = 0.0005
"""The prior chance of the first level. It is what each empty partial of a subharmonic costs."""

TAILS = 3.0
"""Degrees of freedom of the noise. Heavy tails keep a stray peak from buying a subharmonic."""

NOISE_ORDER, MEDIAN_SPAN = 16, 400.0
"""The noise is an autoregression through the periodogram's median over this many Hz."""

PARTIALS = 30
"""The number of partials is equally likely to be anything up to this."""

DEPTH = 1e-7
"""The noise is taken to lie no farther than this below the strongest bin."""

BINS_PER_OBSERVATION = 2.0
"""A Hann taper makes neighbouring bins depend on one another."""


class Evidence:
    """ln p(y | f0) − ln p(y | noise alone) for ``excerpts[count, samples]``."""

    def __init__(self, excerpts: Tensor, sample_rate: int) -> None:
        length = excerpts.shape[1]
        dtype = excerpts.dtype
        device = excerpts.device
        self._bin_width = sample_rate / length
        spectrum = torch.fft.rfft(excerpts * torch.hann_window(length, dtype=dtype, device=device))
        periodogram = power(spectrum[:, : max(2, int(BAND / self._bin_width))])
        floor = DEPTH * periodogram.amax(1, keepdim=True) + QUIETEST_NOISE
        noise = noise_spectrum(periodogram + floor, self._bin_width)
        self._ratio = (periodogram / noise)[:, None, None]
        self._hz = self._bin_width * torch.arange(periodogram.shape[1], dtype=dtype, device=device)
        self._levels = torch.tensor(LEVELS[1:], dtype=dtype, device=device)[:, None]
        self._noise_alone = torch.log1p(self._ratio / TAILS)

    def __call__(self, f0: Tensor) -> Tensor:
        """Score ``f0[count, candidates]`` in Hz."""
        f0 = f0[..., None]
        partial = (self._hz / f0).round().clamp(1, PARTIALS)
        width = self._bin_width**2 / 3 + (f0 / PERIODS) ** 2 / 3 + (MISTUNING * partial * f0) ** 2
        width = torch.minimum(width, (f0 / 12) ** 2 + self._bin_width**2 / 3)
        lobe = ((self._hz - partial * f0).square() / (-2 * width)).clamp(min=-30).exp()
        variance = (lobe[:, :, None] * self._levels).add_(1)
        misfit = (self._ratio / TAILS / variance).add_(1).log_().sub_(self._noise_alone)
        gain = misfit.mul_(-(TAILS + 1)).sub_(variance.log_())
        index = (partial.long() - 1)[:, :, None].expand_as(gain)
        gains = gain.new_zeros(*gain.shape[:3], PARTIALS).scatter_add_(3, index, gain)
        chance = math.log((1 - ABSENT) / len(self._levels))
        each = pad(gains / BINS_PER_OBSERVATION + chance, (0, 0, 1, 0), value=math.log(ABSENT))
        return each.logsumexp(2).cumsum(2).logsumexp(2) - math.log(PARTIALS)


def noise_spectrum(periodogram: Tensor, bin_width: float) -> Tensor:
    """The autoregressive spectrum under the peaks of ``periodogram[count, bins]``.

    It is fitted to a running median, because poles would otherwise settle on the partials.
    """
    reach = math.ceil(MEDIAN_SPAN / 2 / bin_width)
    size = 2 * periodogram.shape[1] - 2
    around = pad(periodogram, (reach, reach), mode="replicate").unfold(1, 2 * reach + 1, 1)
    valleys = around.sort(2).values[..., reach].double() / math.log(2)
    correlation = torch.fft.irfft(valleys)[:, : min(NOISE_ORDER, size // 4) + 1]
    reflections, variance = levinson(correlation)
    taps = pad(-coefficients_of(reflections), (1, 0), value=1.0)
    return (variance[:, None] / power(torch.fft.rfft(taps, size))).to(periodogram.dtype)
