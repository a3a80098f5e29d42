"""Functions from tensors to tensors. Time is the last axis of audio; leading axes are free."""

from torchphase.dsp.basics import hz_to_midi, midi_to_hz
from torchphase.dsp.stft import Stft, hann_spectrum

__all__ = ["Stft", "hann_spectrum", "hz_to_midi", "midi_to_hz"]
