"""The Wigner distribution, the S-method, and their inversion to an autocorrelation matrix.

Equation numbers are those of Orović, Stanković and Draganić, "Time-frequency analysis and singular
value decomposition applied to the highly multicomponent musical signals". Leading axes are free.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.phasors import phasor, power
from torchphase.errors import InputError, check_number

MOST_CELLS = 2**26
"""Of a distribution that is square in the signal's length. Making one this large takes 2 GB."""


def s_method(spectrogram: Tensor, terms: int) -> Tensor:
    """Eq. 4 of Orović et al.: the power, sharpened by products of the bins on either side.

    Args:
        spectrogram: A complex STFT, ``[..., frames, bins]``. Bins past its ends count as zero.
        terms: L. At 0 the result is the power. Components stay free of cross-terms while more
            than 2L bins lie between them.

    Returns:
        Real values of the same shape, which may be negative.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import Stft, s_method
        >>> tone = torch.cos(2 * torch.pi * 440 * torch.arange(8000) / 8000)
        >>> spectrogram = Stft.from_seconds(8000, window=0.05, hop=0.01)(tone)
        >>> [round(float(s_method(spectrogram, terms)[50, 22]), 2) for terms in (0, 1)]  # 440 Hz
        [1.0, 1.5]
    """
    check_number("terms", terms, 0, whole=True)
    if not spectrogram.is_complex():
        raise InputError("the S-method needs a complex STFT, not its magnitudes")
    return power(spectrogram) + _products(spectrogram, range(2, 2 * terms + 1, 2))


def wigner_distribution(signal: Tensor, *, half_steps: bool = False) -> Tensor:
    """Eq. 2 of Orović et al., for a real or complex ``signal[..., N]`` that is zero elsewhere.

    Returns:
        ``[..., N, N]``: sample n by frequency k/2N in cycles per sample. Frequencies half a cycle
        apart fall on one another, so give an analytic signal. With ``half_steps``,
        ``[..., 2N − 1, 2N]``: time n/2 by frequency k/2N, which `autocorrelation_matrix` inverts.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import wigner_distribution
        >>> chirp = torch.exp(1j * torch.pi * torch.arange(64) ** 2 / 128)
        >>> wigner_distribution(chirp).argmax(1)[[16, 32, 48]] / 128  # cycles per sample
        tensor([0.1250, 0.2500, 0.3750])
    """
    length = _checked_length(signal, 2 if half_steps else 1)
    if half_steps:
        index = torch.arange(length, device=signal.device)
        products = signal[..., :, None] * signal[..., None, :].conj()
        lagged = products.new_zeros(*signal.shape[:-1], 2 * length - 1, 2 * length)
        lagged[..., index[:, None] + index, index[:, None] - index] = products
        return torch.fft.fft(lagged).real
    reach = length // 2
    around = pad(signal, (reach, reach)).unfold(-1, 2 * reach + 1, 1)
    lagged = around[..., reach:] * around[..., : reach + 1].flip(-1).conj()
    return torch.fft.hfft(lagged, length)


def segment_s_method(signal: Tensor, terms: int) -> Tensor:
    """Eq. 4 of Orović et al. with one window over ``signal[..., N]``, on the grid of Eq. 10.

    Returns:
        ``[..., 2N − 1, 2N]``: time n/2 by frequency k/2N in cycles per sample, in the FFT's order.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import segment_s_method
        >>> signal = torch.exp(2j * torch.pi * torch.arange(16) / 4)  # a quarter cycle a sample
        >>> distribution = segment_s_method(signal, terms=2)
        >>> distribution.shape, int(distribution[15].argmax()) / 32
        (torch.Size([31, 32]), 0.25)
    """
    check_number("terms", terms, 0, whole=True)
    length = _checked_length(signal, 2)
    bins = torch.arange(length, device=signal.device) - length // 2
    steps = torch.arange(2 * length - 1, device=signal.device)
    turns = (steps[:, None] * bins % (2 * length)).to(signal.real.dtype) / (2 * length)
    spectrum = torch.fft.fftshift(torch.fft.fft(signal), -1)
    stft = spectrum[..., None, :] * phasor(2 * math.pi * turns)
    on_and_between = [s_method(stft, terms), _products(stft, range(1, 2 * terms, 2))]
    interleaved = torch.stack(on_and_between, -1).flatten(-2)
    return interleaved.roll(-2 * (length // 2), -1) * (2 / length)


def autocorrelation_matrix(distribution: Tensor) -> Tensor:
    """Eq. 10 of Orović et al.: R(p, q) as ``[..., N, N]``, from ``[..., 2N − 1, 2N]``.

    The Wigner distribution of x gives x(p)·x*(q). An S-method free of cross-terms gives the sum of
    that over the components, whose eigenvectors they therefore are.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import autocorrelation_matrix, wigner_distribution
        >>> signal = torch.tensor([1.0, 2.0])
        >>> autocorrelation_matrix(wigner_distribution(signal, half_steps=True)).real
        tensor([[1., 2.],
                [2., 4.]])
    """
    shape = distribution.shape
    if len(shape) < 2 or shape[-1] % 2 or shape[-2] != shape[-1] - 1:
        raise InputError(f"the distribution must be [..., 2N − 1, 2N], not {list(shape)}")
    index = torch.arange(shape[-1] // 2, device=distribution.device)
    return torch.fft.ifft(distribution)[..., index[:, None] + index, index[:, None] - index]


def _products(spectrogram: Tensor, distances: range) -> Tensor:
    """2·Re Σ STFT(k₁)·STFT*(k₂) over pairs at these distances, at bin ⌊(k₁ + k₂)/2⌋."""
    total = torch.zeros_like(spectrogram.real)
    for distance in range(distances.start, min(distances.stop, total.shape[-1]), distances.step):
        product = (spectrogram[..., distance:] * spectrogram[..., :-distance].conj()).real
        total = total + pad(product, (distance // 2, distance - distance // 2))
    return 2 * total


def _checked_length(signal: Tensor, steps: int) -> int:
    """The number of samples, if a distribution with ``steps`` rows to each of them fits memory."""
    inexact = signal.is_floating_point() or signal.is_complex()
    if not (inexact and signal.dim() and signal.numel()):
        raise InputError("the signal must be a real or complex tensor of [..., samples]")
    length = signal.shape[-1]
    longest = math.isqrt(MOST_CELLS * length // signal.numel()) // steps
    if length > longest:
        raise InputError(
            f"a distribution of {length} samples is too large for memory; the limit is {longest}"
        )
    return length
