import librosa
import pytest
import torch

from torchphase.dsp import hz_to_midi, midi_to_hz
from torchphase.dsp.phasors import magnitude
from torchphase.dsp.waveform import downmix
from torchphase.optim.chain import BLOCK, ChainSolver, chain_force


def test_pitch_conversions_agree_with_librosa():
    pitch = torch.linspace(0, 127, 50, dtype=torch.float64)
    assert midi_to_hz(pitch).numpy() == pytest.approx(librosa.midi_to_hz(pitch.numpy()))
    torch.testing.assert_close(hz_to_midi(midi_to_hz(pitch)), pitch)


def test_the_magnitude_has_finite_gradients_at_and_near_zero():
    values = torch.tensor([0, 1e-20j, 3 + 4j], requires_grad=True)
    magnitude(values).sum().backward()
    torch.testing.assert_close(values.grad, torch.tensor([0, 0, 0.6 + 0.8j]))


def test_opposed_channels_do_not_cancel():
    signal = torch.randn(100)
    torch.testing.assert_close(downmix(torch.stack([signal, -0.5 * signal])), 0.75 * signal)


def test_chains_are_solved_exactly():
    weight, stiffness = torch.rand(2, 3 * BLOCK, 2, dtype=torch.float64)
    stiffness = 100 * stiffness
    stiffness[[0, 7, 8, 200, 450, 600]] = 0
    truth = torch.randn(3 * BLOCK, 2, dtype=torch.complex128)
    target = weight * truth + chain_force(stiffness, truth)
    torch.testing.assert_close(ChainSolver(weight, stiffness)(target), truth)
