import math

import pytest
import torch

from torchphase.dsp.delay import delay_and_gain, delay_and_sum, delayed, padded_size, steering

LENGTH, REACH = 600, 20
SIZE = padded_size(LENGTH, REACH)


def burst(delay=0.0):
    """A chirp under a Gaussian, evaluated at the delayed times."""
    time = torch.arange(LENGTH, dtype=torch.float64) - 300 - torch.as_tensor(delay)[..., None]
    return torch.exp(-(time / 50).square()) * torch.cos(0.5 * time + 0.003 * time.square())


def spectrum(signal):
    return torch.fft.rfft(signal, SIZE)


def test_a_delay_equals_evaluation_at_the_delayed_times():
    delay = torch.tensor([0.0, 0.5, -11.13, 19.9], dtype=torch.float64)
    torch.testing.assert_close(delayed(burst(), delay, reach=REACH), burst(delay))


def test_nothing_wraps_round():
    signal = torch.ones(256)
    shifted = delayed(signal, torch.tensor(100.0), reach=100)
    torch.testing.assert_close(shifted, (torch.arange(256) >= 100).float(), atol=1e-4, rtol=0)


def test_gradients_of_a_delay():
    signal, delay = torch.randn(12).double(), torch.tensor([0.0, -1.3]).double()
    inputs = (signal.requires_grad_(), delay.requires_grad_())
    assert torch.autograd.gradcheck(lambda *both: delayed(*both, reach=2), inputs)


def test_random_delays_and_gains_of_either_polarity_are_recovered():
    delay = (2 * torch.rand(50, dtype=torch.float64) - 1) * REACH
    gain = (0.1 + torch.rand(50, dtype=torch.float64)) * torch.randn(50).sign()
    found = delay_and_gain(spectrum(gain[:, None] * burst(delay)), spectrum(burst()), reach=REACH)
    torch.testing.assert_close(found, (delay, gain), atol=1e-3, rtol=0)


def test_the_reach_picks_one_period_of_a_tone():
    time = torch.arange(LENGTH)
    early, late = (torch.sin(math.tau * (time - delay) / 30) for delay in (0, 33.25))
    delay, gain = delay_and_gain(spectrum(late), spectrum(early), reach=8)
    assert (delay, gain) == pytest.approx((3.25, 1), abs=0.05)


@pytest.mark.parametrize(("observed", "source"), [(0, 1), (1, 0), (0, 0)])
def test_silence_has_no_delay_and_no_gain(observed, source):
    found = delay_and_gain(spectrum(observed * burst()), spectrum(source * burst()), reach=REACH)
    assert found == (0, 0)


def test_the_beam_restores_the_source():
    delay, gain = torch.tensor([[0.0, 4.7, -9.2], [1.0, 0.5, -2.0]], dtype=torch.float64)
    beam = delay_and_sum(spectrum(gain[:, None] * burst(delay)), steering(delay, gain, SIZE))
    torch.testing.assert_close(torch.fft.irfft(beam, SIZE)[:LENGTH], burst())


def test_a_beam_without_gain_is_silent():
    nothing = torch.zeros(2)
    assert not delay_and_sum(spectrum(burst(nothing)), steering(nothing, nothing, SIZE)).any()


def test_no_result_depends_on_the_size_of_the_fft():
    source, noise = torch.randn(2, LENGTH, dtype=torch.float64)
    observed = delayed(source, torch.tensor(7.3).double(), reach=REACH) + noise
    found = []
    for size in (SIZE, 3 * SIZE):
        spectra = torch.fft.rfft(torch.stack([observed, source]), size)
        delay, gain = delay_and_gain(*spectra, reach=REACH)
        image = torch.fft.irfft(spectra[1] * steering(delay, gain, size))[:LENGTH]
        found.append((delay, gain, image))
    torch.testing.assert_close(*found, atol=1e-9, rtol=0)
