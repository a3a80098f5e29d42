"""Reading and writing audio, notes, dictionaries and weights."""

from torchphase.io.audio import load_audio, save_audio
from torchphase.io.dictionary import load_dictionary, save_dictionary
from torchphase.io.notes import load_notes, save_notes
from torchphase.io.weights import load_model, save_weights

__all__ = [
    "load_audio",
    "load_dictionary",
    "load_model",
    "load_notes",
    "save_audio",
    "save_dictionary",
    "save_notes",
    "save_weights",
]
