import math

import pytest
import torch

from tests.support import device_guard
from torchphase.dsp import Stft
from torchphase.dsp.wigner import (
    autocorrelation_matrix,
    s_method,
    segment_s_method,
    wigner_distribution,
)
from torchphase.errors import InputError


def noise(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def gaussian_tone(length, cycles, amplitude=1.0):
    index = torch.arange(length, dtype=torch.float64)
    envelope = amplitude * torch.exp(-((10 * (index / length - 0.5)) ** 2) / 2)
    return torch.polar(envelope, 2 * math.pi * cycles * index / length)


@pytest.mark.parametrize("terms", [0, 1, 3, 20])
def test_s_method_is_equation_4(terms):
    stft = noise(2, 3, 11)
    literal = torch.zeros_like(stft)
    for k in range(11):
        reach = min(terms, k, 10 - k)
        for shift in range(-reach, reach + 1):
            literal[..., k] += stft[..., k + shift] * stft[..., k - shift].conj()
    torch.testing.assert_close(s_method(stft, terms), literal.real)


def test_s_method_without_terms_is_the_spectrogram():
    stft = Stft(8000, 64, 16)(torch.randn(400))
    torch.testing.assert_close(s_method(stft, 0), stft.abs().square())


def test_s_method_sharpens_a_chirp():
    time = torch.arange(2000, dtype=torch.float64) / 8000
    stft = Stft(8000, 512, 250)(torch.cos(2 * math.pi * (500 + 4000 * time) * time))[4]
    blurred, sharp = (s_method(stft, terms) for terms in (0, 16))
    assert sharp.argmax() == 1500 / 8000 * 512
    assert (sharp > sharp.max() / 2).sum() * 4 < (blurred > blurred.max() / 2).sum()


@pytest.mark.parametrize("length", [1, 8, 9])
def test_wigner_distribution_is_equation_2(length):
    signal, bins = noise(2, length), torch.arange(length, dtype=torch.float64)
    literal = signal.new_zeros(2, length, length)
    for n in range(length):
        reach = min(n, length - 1 - n)
        for m in range(-reach, reach + 1):
            product = signal[:, n + m, None] * signal[:, n - m, None].conj()
            literal[:, n] += product * torch.exp(-2j * math.pi * bins * m / length)
    torch.testing.assert_close(wigner_distribution(signal), literal.real)


def test_wigner_distribution_agrees_with_tftb():
    processing = pytest.importorskip("tftb.processing")
    signal = noise(64)
    theirs = processing.WignerVilleDistribution(signal.numpy()).run()[0]
    torch.testing.assert_close(wigner_distribution(signal), torch.from_numpy(theirs).T)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("length", [1, 12, 13])
def test_inverting_the_wigner_distribution_gives_the_outer_product(length, dtype):
    signal = torch.randn(2, length, dtype=dtype)
    matrix = autocorrelation_matrix(wigner_distribution(signal, half_steps=True))
    outer = signal[:, :, None] * signal[:, None, :].conj()
    torch.testing.assert_close(matrix, outer, check_dtype=False)


def test_the_components_are_the_eigenvectors_of_the_inverted_s_method():
    strong, weak = gaussian_tone(128, 40.3), gaussian_tone(128, -20.6, 0.5)
    values, vectors = torch.linalg.eigh(autocorrelation_matrix(segment_s_method(strong + weak, 10)))
    for place, component in ((-1, strong), (-2, weak)):
        assert values[place] == pytest.approx(float(component.norm() ** 2), rel=1e-4)
        projection = vectors[:, place] * torch.vdot(vectors[:, place], strong + weak)
        torch.testing.assert_close(projection, component, atol=1e-4, rtol=0)


@pytest.mark.parametrize("length", [20, 21])
def test_the_inverted_s_method_has_the_eigenvalues_of_a_real_banded_matrix(length):
    signal, bins = noise(length), torch.arange(length)
    size = torch.fft.fftshift(torch.fft.fft(signal)).abs()
    banded = size[:, None] * size * ((bins[:, None] - bins).abs() <= 2 * 3) / length
    matrix = autocorrelation_matrix(segment_s_method(signal, 3))
    torch.testing.assert_close(torch.linalg.eigvalsh(matrix), torch.linalg.eigvalsh(banded))


TRANSFORMS = {
    "s_method": lambda signal: s_method(signal, 2),
    "wigner": wigner_distribution,
    "half_steps": lambda signal: wigner_distribution(signal, half_steps=True),
    "inversion": lambda signal: autocorrelation_matrix(segment_s_method(signal, 1)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_gradients(name):
    assert torch.autograd.gradcheck(TRANSFORMS[name], noise(2, 6).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms_keep_the_device_and_the_precision(name):
    signal = noise(2, 6).to(torch.complex64)
    with device_guard():
        result = TRANSFORMS[name](signal)
    assert (result.device, result.real.dtype) == (signal.device, torch.float32)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wigner_distribution(torch.zeros(44100)), "the limit is 8192"),
        (lambda: segment_s_method(torch.zeros(4, 3000), 6), "the limit is 2048"),
        (lambda: wigner_distribution(torch.zeros(0)), "real or complex"),
        (lambda: wigner_distribution(torch.arange(8)), "real or complex"),
        (lambda: s_method(torch.ones(4, 4), 1), "complex STFT"),
        (lambda: s_method(noise(4, 4), -1), "terms"),
        (lambda: autocorrelation_matrix(torch.ones(8, 8)), "2N − 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
