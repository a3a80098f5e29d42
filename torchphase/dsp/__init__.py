"""Functions from tensors to tensors. Time is the last axis of audio; leading axes are free."""

from torchphase.dsp.ica import delay_embedding, fast_ica
from torchphase.dsp.pitch import yin
from torchphase.dsp.stft import Stft, hann_spectrum
from torchphase.dsp.tuning import hz_to_midi, midi_to_hz
from torchphase.dsp.wigner import (
    autocorrelation_matrix,
    s_method,
    segment_s_method,
    wigner_distribution,
)

__all__ = [
    "Stft",
    "autocorrelation_matrix",
    "delay_embedding",
    "fast_ica",
    "hann_spectrum",
    "hz_to_midi",
    "midi_to_hz",
    "s_method",
    "segment_s_method",
    "wigner_distribution",
    "yin",
]
