import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchphase import InputError
from torchphase.dsp import Stft, hann_spectrum


def test_it_is_torchs_transform_with_the_phase_at_the_centre():
    audio, stft = torch.randn(2, 960, dtype=torch.float64), Stft(8000, 128, 32)
    window = torch.hann_window(128, dtype=torch.float64)
    theirs = torch.stft(audio, 128, 32, window=window, pad_mode="constant", return_complex=True)
    expected = theirs.mT * (-1) ** torch.arange(65) * 2 / window.sum()
    torch.testing.assert_close(stft(audio), expected)


def test_a_cosine_appears_as_the_windows_spectrum_at_its_phase():
    stft, frequency = Stft(8000, 512, 128), 1003.0
    angle = 2 * torch.pi * frequency * torch.arange(4000, dtype=torch.float64) / 8000 + 0.4
    lobe = hann_spectrum(torch.arange(stft.bins).double() - frequency / stft.bin_width)
    expected = 0.7 * lobe * torch.exp(1j * angle[10 * 128])
    torch.testing.assert_close(stft(0.7 * angle.cos())[10], expected, atol=1e-5, rtol=0)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 700), st.integers(2, 90), st.floats(0.05, 1))
def test_the_inverse_restores_any_length_at_any_hop(length, half, share):
    stft = Stft(8000, 2 * half, max(1, int(share * half)))
    audio = torch.from_numpy(np.random.default_rng(length).normal(size=(2, length)))
    torch.testing.assert_close(stft.inverse(stft(audio), length), audio)


def test_both_directions_are_differentiable():
    stft, audio = Stft(8000, 16, 6), torch.randn(40, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: stft.inverse(stft(x) ** 2, 40), audio)


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 192000])
def test_seconds_mean_the_same_at_every_rate(rate):
    stft = Stft.from_seconds(rate, window=0.05, hop=0.01)
    assert (stft.size / rate, stft.frame_period) == pytest.approx((0.05, 0.01), rel=0.04)


def test_a_hop_that_would_lose_samples_is_refused():
    with pytest.raises(InputError, match="two hops"):
        Stft(8000, 64, 40)


@pytest.mark.parametrize("lengths", [None, torch.tensor([20, 9])])
def test_the_inverse_has_its_gradient(lengths):
    stft = Stft(1000, 8, 3)
    spectrogram = torch.randn(2, stft.frames(20), 5, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(lambda values: stft.inverse(values, 20, lengths), spectrogram)


@pytest.mark.parametrize("lengths", [None, torch.tensor([300, 131])])
def test_tiles_of_frames_change_no_value_or_gradient(lengths, monkeypatch):
    stft, audio = Stft(1000, 16, 5), torch.randn(2, 300, dtype=torch.float64)
    mask = torch.rand(stft.frames(300), stft.bins, dtype=torch.float64, requires_grad=True)

    def filtered():
        signal = stft.inverse(stft(audio, lengths) * mask, 300, lengths)
        return signal, *torch.autograd.grad(signal.square().sum(), mask)

    whole = filtered()
    monkeypatch.setattr("torchphase.dsp.stft.CPU_TILE", 1)
    torch.testing.assert_close(filtered(), whole)
